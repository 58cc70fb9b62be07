"""The formats of a stack on disk. Each is created empty, then filled in any order."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol, cast

from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.results.stacks import Slab, Stack, StackLayout
from tomocal.scans import ScanSettings
from tomocal.scans.readers import read_scan

SUFFIXES = {"tiff": ".tif", "hdf5": ".h5", "mrc": ".mrc", "zarr": ".zarr"}
_ALIASES = {"tif": "tiff", "h5": "hdf5"}


class Format(Protocol):
    """What each module of this package has."""

    def create(self, path: Path, layout: StackLayout, step: int) -> None: ...

    def writable(self, path: Path, layout: StackLayout) -> Any:
        """An array to read and write by slices. It holds no file open."""


def stack_names(format: str) -> dict[str, str]:
    """The file of each stack, by its role. A name without a suffix is a folder of slices."""
    format = checks.choice("format", _ALIASES.get(str(format), format), [*SUFFIXES, "slices"])
    return {
        "reconstruction": "reconstruction" + SUFFIXES.get(format, ""),
        "corrected": "corrected" + SUFFIXES.get(format, SUFFIXES["tiff"]),
    }


def files_of(name: str, slices: int) -> list[str]:
    """Those that the stack of this name consists of."""
    return [name] if Path(name).suffix else [f"{name}/{slice_name(k)}" for k in range(slices)]


def slice_name(index: int) -> str:
    return f"slice_{index:05d}.tif"


def format_of(path: Path) -> Format:
    names = {suffix: name for name, suffix in SUFFIXES.items()} | {"": "slices"}
    return cast(Format, import_module(f"{__name__}.{names[path.suffix]}"))


def finish(path: Path, layout: StackLayout) -> None:
    """Add what a header says about the values, once all are written."""
    if path.suffix == SUFFIXES["mrc"]:
        from tomocal.results.formats import mrc

        mrc.write_statistics(path, layout)


def stored_stack(path: Path, layout: StackLayout) -> Stack:
    """The file is opened when the first slab is wanted."""
    return Stack(layout, layout.planes_at_once, _Stored(path, layout))


@dataclass
class _Stored:
    path: Path
    layout: StackLayout

    def __call__(self, part: slice) -> Slab:
        return self.layout.get(self.array, part)

    @cached_property
    def array(self) -> Any:
        return _opened(self.path, self.layout)


def _opened(path: Path, layout: StackLayout) -> Any:
    if not path.suffix:
        return format_of(path).writable(path, layout)
    if path.suffix == SUFFIXES["zarr"]:
        from tomocal.results.formats import zarr

        stored = zarr.full_resolution(path)
    else:
        stored = read_scan(path, ScanSettings(), is_scan=False).frames.stored
    if [n for n in stored.shape if n > 1] != [n for n in layout.stored_shape if n > 1]:
        raise InputError(
            f"{path} has shape {stored.shape}, not {layout.stored_shape}: it was replaced."
        )
    if tuple(stored.shape) != layout.stored_shape:
        stored = stored[tuple(slice(None) for _ in stored.shape)].reshape(layout.stored_shape)
    return stored
