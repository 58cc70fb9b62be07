"""Unet weights as safetensors files that say what they were trained for."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor, nn

from tomocal import __version__
from tomocal.errors import InputError
from tomocal.reconstructors.own_network import Network, NetworkFactory, OwnNetwork, named_network
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.unet import Unet
from tomocal.runs import write_atomically

FORMAT_VERSION = 2
_KEY = "tomocal_unet"
_REMEDY = "Use the unet.safetensors that `tomocal train` writes."
MOST_DATA_STEPS = 100


@dataclass(frozen=True)
class WeightsInfo:
    """`network` names a user's class, and is never imported on the file's word."""

    features: int
    poolings: int
    scope: Scope
    data: str
    data_steps: int = 0
    network: str | None = None
    arguments: dict[str, Any] | None = None
    format_version: int = FORMAT_VERSION


def save_unet(path: Path, unet: Network, scope: Scope, data: str, data_steps: int = 0) -> None:
    """Write `unet`, a Unet's kernels as float16. `data` names and credits the training images."""
    tensors = {name: tensor.cpu().clone() for name, tensor in unet.state_dict().items()}
    if isinstance(unet, OwnNetwork):
        info = WeightsInfo(0, 0, scope, data, data_steps, unet.name, unet.arguments)
    else:
        info = WeightsInfo(unet.features, unet.poolings, scope, data, data_steps)
        tensors = {name: one.half() if one.ndim > 1 else one for name, one in tensors.items()}
    header = asdict(info) | {
        "tomocal_version": __version__,
        "value_scale": "any: each input is divided by its RMS",
    }
    tensors = {name: tensor.contiguous() for name, tensor in tensors.items()}
    write_atomically(path, save(tensors, {_KEY: json.dumps(header, default=repr)}))


def read_info(path: Path) -> WeightsInfo:
    """What the weights in `path` are, without loading them."""
    if not path.is_file():
        raise InputError(f"There is no weights file {path}. {_REMEDY}")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_KEY])
        is_newer = header["format_version"] > FORMAT_VERSION
        if not is_newer:
            known = {key: header[key] for key in WeightsInfo.__annotations__ if key in header}
            known["scope"] = Scope(**header["scope"])
            info = WeightsInfo(**known)
            if info.data_steps not in range(MOST_DATA_STEPS + 1):
                raise ValueError(info.data_steps)
            return info
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or holds no tomocal Unet. {_REMEDY}") from error
    raise InputError(
        f"{path} has weights format {header['format_version']}, and this version reads up to "
        f"{FORMAT_VERSION}. Upgrade tomocal."
    )


def load_unet(
    path: Path, network: str | NetworkFactory | nn.Module | None = None
) -> tuple[Network, WeightsInfo]:
    """The float32 network in `path`, on the CPU. A user's own needs its class as `network`."""
    info = read_info(path)
    with torch.device("cpu"):  # Early safetensors load to the default device.
        tensors = load_file(path)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"The weights in {path} are not finite. Train them again.")
    if info.network is None:
        return _unet(path, info, tensors), info
    if network is None:
        raise InputError(
            f"{path} holds weights of the network {info.network!r}. Loading runs no code that a "
            "file names, so name the class yourself, as reconstructor.network= or network=."
        )
    try:
        if not isinstance(network, nn.Module):
            factory = named_network(network) if isinstance(network, str) else network
            network = factory(**info.arguments or {})
        own = OwnNetwork(network, info.scope.dimensions, info.arguments, info.network)
        own.load_state_dict(tensors)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"The weights in {path} are of {info.network!r}, and do not fit this network: {error}"
        ) from error
    return own, info


def _unet(path: Path, info: WeightsInfo, tensors: dict[str, Tensor]) -> Unet:
    damaged = InputError(f"The weights in {path} do not match its header. {_REMEDY}")
    try:
        with torch.device("meta"):  # Nothing is allocated on the word of the header alone.
            unet = Unet(info.scope.dimensions, info.features, info.poolings)
        template = unet.state_dict()
    except RuntimeError as error:
        raise damaged from error
    if {k: v.shape for k, v in template.items()} != {k: v.shape for k, v in tensors.items()}:
        raise damaged
    unet.to_empty(device="cpu").load_state_dict(tensors)
    return unet
