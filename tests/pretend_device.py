"""Two torch devices, pretend:0 and pretend:1, that hold CPU data but refuse what CUDA refuses.

They model where tensors are, and not CUDA's rounding, streams or memory. `COUNTS` has the launches,
the uploads, and the calls at which CUDA would make the host wait. Importing this changes torch for
the whole process, so the tests reach it through `on_devices`. It needs torch 2.13.
"""

from collections import Counter
from functools import cache
from types import SimpleNamespace

import torch
from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy, StrategyRegistry
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
torch.pretend.device_count = lambda: 2
torch.pretend.get_device_properties = lambda device: SimpleNamespace(total_memory=2**34)
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.pretend.get_rng_state = lambda device=None: torch.get_rng_state()
torch.pretend.set_rng_state = lambda state, device=None: None
torch.autograd.set_multithreading_enabled(False)

DEVICE, COUNTS, aten = torch.device("pretend", 0), Counter(), torch.ops.aten
_CPU, _ON_HOST = torch.device("cpu"), (torch.Tensor, torch.Generator)
_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_TAKE_HOST_SCALARS = {aten.fill_, aten.masked_fill, aten.masked_fill_, aten.where, *_INDEXING}
_NOT_FOR_INTEGERS = {aten.mm, aten.bmm, aten.mv, aten.addmm, aten.dot, aten.convolution}
_WAITS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal}
# These read a solver's status, or a count, on the host.
_WAITS |= {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd, aten.linalg_pinv}
_WAITS |= {aten.nanmedian.default, aten.bincount, aten._unique2, aten.repeat_interleave}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host, device):
        self = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=device
        )
        if host.is_conj() or host.is_neg():
            torch._C._set_conj(self, host.is_conj())
            torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return memo.setdefault(id(self), copy)

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {self.device} device type tensor to numpy.")

    def new_tensor(self, data, **options):
        """Torch finds the index through CUDA's current device, of which there is none here."""
        return torch.Tensor.new_tensor(self, data, **{"device": self.device} | options)

    def tolist(self):
        return self.detach().cpu().tolist()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, value):
        torch._C.TensorBase.data.__set__(self, value)
        self.host = value.host

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))


@cache
def _facts(op):
    """Asking an operation each time would take a good part of the tests' time."""
    kind = op.overloadpacket
    return SimpleNamespace(
        copies=kind in _COPIES,
        indexes=kind in _INDEXING,
        writes=op._schema.is_mutable,
        takes_scalars=torch.Tag.pointwise in op.tags or kind in _TAKE_HOST_SCALARS,
        needs_floats=kind in _NOT_FOR_INTEGERS,
        launches=not op.is_view and "empty" not in op.__name__,
        waits=kind in _WAITS or op in _WAITS,
    )


def _check(op, facts, args, on_host):
    if facts.indexes and isinstance(args[0], OnDevice):
        indices = [index for index in args[1] if index is not None]
        uploaded = [id(index) for index in indices if not isinstance(index, OnDevice)]
        COUNTS["uploads"] += len(uploaded)
        COUNTS["waits"] += bool(uploaded) or any(index.dtype == torch.bool for index in indices)
        on_host = [one for one in on_host if id(one) not in uploaded]
    for value in on_host:
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{op}: expected a 'pretend' generator, but found 'cpu'")
        if value.ndim or (facts.writes and value is args[0]) or not facts.takes_scalars:
            raise RuntimeError(f"{op}: expected one device, but found pretend and cpu")
    if facts.needs_floats and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{op} is not implemented for {args[0].dtype} on CUDA")


def _count_copy(target, source=None, non_blocking=False):
    if not isinstance(target, OnDevice):
        COUNTS["waits"] += 1
    elif source is not None and not isinstance(source, OnDevice):
        COUNTS["uploads"] += 1
        COUNTS["waits"] += not non_blocking


def _run(op, *args, **kwargs):
    facts, placed, on_host = _facts(op), [], []

    def unwrap(value):
        if isinstance(value, OnDevice):
            placed.append(value)
            return value.host
        if type(value) in (list, tuple):
            return [unwrap(one) for one in value]
        if isinstance(value, _ON_HOST):
            on_host.append(value)
        return _CPU if type(value) is torch.device else value

    def wrap(host):
        if type(host) in (list, tuple):
            return type(host)([wrap(one) for one in host])
        if not isinstance(host, torch.Tensor) or leaves_device:
            return host
        for value in (*placed, *on_host) if facts.writes else ():
            if getattr(value, "host", value) is host:
                if value.shape != host.shape:  # As after squeeze_ or out=.
                    value.data = OnDevice(host, device)
                return value
        return OnDevice(host, device)

    hosts, keywords = unwrap(args), {name: unwrap(value) for name, value in kwargs.items()}
    device = kwargs.get("device") or placed[0].device
    if leaves_device := device == _CPU:
        COUNTS["waits"] += facts.copies
    elif device.index is None:
        device = DEVICE
    elif device.index >= torch.pretend.device_count():
        raise RuntimeError("invalid device ordinal")
    if facts.copies:
        _count_copy(*args)
    elif any(one.device != placed[0].device for one in placed[1:]):
        raise RuntimeError(f"{op}: expected one device, but found two")
    else:
        _check(op, facts, args, on_host)
    COUNTS["launches"] += facts.launches
    COUNTS["waits"] += facts.waits
    COUNTS[device] += 1
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False):
        return wrap(op(*hosts, **keywords))


def _copy_from(source, target, non_blocking=False):
    return _run(aten.copy_.default, target, source, non_blocking)


_FACTORIES = (
    *(aten.empty.memory_format, aten.empty_strided.default, aten._efficientzerotensor.default),
    *(aten.arange.start_step, aten.arange.start, aten.arange.default, aten.linspace.default),
    *(aten.eye.default, aten.eye.m, aten.fft_fftfreq.default, aten.fft_rfftfreq.default),
)
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _op in _FACTORIES:
    _library.impl(_op, lambda *args, _op=_op, **kwargs: _run(_op, *args, **kwargs), "PrivateUse1")


class Accelerator(CPUAccelerator):
    setup_device = staticmethod(lambda device: None)
    parse_devices = staticmethod(lambda devices: 1)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    name = staticmethod(lambda: "pretend")


AcceleratorRegistry.register("pretend", Accelerator)
StrategyRegistry.register("pretend", SingleDeviceStrategy, device=DEVICE)
