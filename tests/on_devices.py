"""Runs a test's body in a process that has the pretend devices, and what such bodies share."""

import functools
import gc
import importlib
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest
import torch

from tomocal.errors import TomocalWarning

_NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
devices = pytest.mark.parametrize("device", ["pretend", pytest.param("cuda", marks=_NO_CUDA)])


def with_pretend_devices(test):
    """Its fixtures have to be ones that can be pickled. On CUDA it runs in this process."""

    @functools.wraps(test)
    def elsewhere(**arguments):
        if arguments.get("device") == "cuda":
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Plain torch stands in", TomocalWarning)
                return test(**arguments)
        if torch.__version__ < (2, 13):
            pytest.skip("the pretend device needs torch 2.13")
        return _process().submit(_run, test.__code__.co_filename, test.__name__, arguments).result()

    return elsewhere


def counts():
    """What the pretend devices have done."""
    return sys.modules["pretend_device"].COUNTS


@functools.cache
def _process():
    spawning = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawning, importlib.import_module, ["pretend_device"])


@functools.cache
def _module(path):
    spec = spec_from_file_location(Path(path).stem, path)
    spec.loader.exec_module(module := module_from_spec(spec))
    return module


def _run(path, name, arguments):
    counts().clear()
    gc.set_threshold(20_000, 10, 100)  # As in conftest.py.
    getattr(_module(path), name).__wrapped__(**arguments)
