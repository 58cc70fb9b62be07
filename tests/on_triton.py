"""Operators on Triton's kernels: on a GPU if there is one, and else in Triton's interpreter."""

import os
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
import torch

from tomocal.operators import kernels

DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
_LARGEST_TILE = 1 << 20


@contextmanager
def triton_serving(whole_tiles=False):
    """Nothing stands in for a kernel here, so a test cannot pass on plain torch.

    The interpreter takes as long for a large tile as for a small one. So a large input needs
    `whole_tiles`, and a small one runs in a GPU's tiles, with every address watched.
    """
    from tomocal.operators.gpu import backend, launching, volume_backend

    launch = launching.launch
    if DEVICE.type == "cpu":
        launch = _in_whole_tiles if whole_tiles else _watched
    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(os.environ, TOMOCAL_KERNELS="triton"))
        patches.enter_context(mock.patch.object(kernels, "triton_fault", return_value=None))
        if DEVICE.type == "cpu":
            patches.enter_context(_quick_calls())
        for module in (backend, volume_backend):
            patches.enter_context(mock.patch.object(module, "launch", launch))
        yield


class OnTriton:
    """An operator of that `kind`, which takes and gives tensors on the CPU."""

    def __init__(self, kind, *arguments, whole_tiles=True):
        self._operator, self._whole_tiles = kind(*arguments), whole_tiles

    def __call__(self, image):
        return self.__getattr__("__call__")(image)

    def __getattr__(self, name):
        def run(values):
            with triton_serving(self._whole_tiles):
                found = getattr(self._operator, name)(values.to(DEVICE))
            return (torch.stack(found) if isinstance(found, tuple) else found).cpu()

        return run


def _quick_calls():
    """The interpreter sets the language up again at each call, though the launch has done so."""
    from triton.runtime.interpreter import InterpretedFunction

    def call(function, *arguments, slowly=InterpretedFunction.__call__, **keywords):
        if function.fn.__module__.startswith("tomocal"):
            return function.rewrite()(*arguments, **keywords)
        return slowly(function, *arguments, **keywords)

    return mock.patch.object(InterpretedFunction, "__call__", call)


def _in_whole_tiles(kernel, shape, *arguments, **flags):
    from tomocal.operators.gpu import launching

    sides, room = [], _LARGEST_TILE
    for side in reversed(shape):
        sides.insert(0, min(room, 1 << (side - 1).bit_length()))
        room //= sides[0]
    with mock.patch.dict(launching.TILES, {kernel.fn.__name__: launching.Tile(*sides, 1)}):
        launching.launch(kernel, shape, *arguments, **flags)


def _watched(kernel, shape, *arguments, **flags):
    """Fails where a GPU would fault or race, which the interpreter by itself lets pass."""
    from triton.runtime import interpreter

    from tomocal.operators.gpu import launching

    builder, seen = interpreter.interpreter_builder, defaultdict(list)

    def watching(name, pointers, mask):
        def method(*given):
            addresses, wanted = np.broadcast_arrays(given[pointers].data, given[mask].data)
            seen[name].append((builder.grid_idx[0], addresses[wanted.astype(bool)]))
            return original(*given)

        original = getattr(builder, name)
        return mock.patch.object(builder, name, method)

    loads, stores, adds = "create_masked_load", "create_masked_store", "create_atomic_rmw"
    with watching(loads, 0, 1), watching(stores, 0, 2), watching(adds, 1, 3):
        launching.launch(kernel, shape, *arguments, **flags)

    def touched(name):
        parts = [np.zeros(0, np.uint64), *(addresses for _, addresses in seen[name])]
        programs = np.repeat([-1, *(program for program, _ in seen[name])], list(map(len, parts)))
        return np.concatenate(parts), programs

    (read, readers), (written, writers), (added, _) = map(touched, (loads, stores, adds))
    own = np.concatenate([_addresses(one) for one in arguments if torch.is_tensor(one)])
    assert np.isin(np.concatenate([read, written, added]), own).all(), "out of bounds"
    assert len(np.unique(written)) == len(written), "two threads write one value"
    assert not np.isin(added, np.concatenate([read, written])).any(), "a sum is used unfinished"
    order, both = written.argsort(), np.isin(read, written)
    writer = writers[order][np.searchsorted(written[order], read[both])]
    assert (writer == readers[both]).all(), "one program reads what another writes"


def _addresses(tensor):
    offsets = np.tensordot(tensor.stride(), np.indices(tensor.shape), 1).ravel()
    return (tensor.data_ptr() + tensor.element_size() * offsets).astype(np.uint64)
