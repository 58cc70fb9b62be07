"""The folder that a result is saved in: nothing is overwritten unasked or left half-written."""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from tomocal.errors import InputError
from tomocal.results.formats import SUFFIXES
from tomocal.results.record import GEOMETRY, SUMMARY
from tomocal.results.unfinished import unfinished_bytes

_OWN_NAMES = (
    SUMMARY,
    "geometry.csv",
    GEOMETRY,
    "report.html",
    "angles.tlt",
    "alignment.xf",
    "alignment.aln",
    "imod.sh",
    *(f"astra_{kind}_vec.txt" for kind in ("parallel", "fanflat", "parallel3d")),
    *(stem + suffix for stem in ("reconstruction", "corrected") for suffix in SUFFIXES.values()),
)


def check_destination(
    folder: Path, overwrite: bool, inputs: Collection[Path] = (), size_bytes: int = 0
) -> None:
    """Raise what saving would raise. Creates nothing."""
    present = _own_files(folder)
    for path in present:
        if path.exists() and any(_lies_in(source, path) for source in inputs):
            raise InputError(f"Saving would replace the input {path}. Choose another folder.")
        if path.is_dir() and path.suffix != SUFFIXES["zarr"]:
            raise InputError(f"{path} is a folder, where a file must go. Choose another folder.")
    if present and not overwrite:
        what = "an earlier result" if folder / SUMMARY in present else present[0].name
        raise InputError(
            f"{folder} already holds {what}. Choose another folder, or set overwrite=true."
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another.")
    free = shutil.disk_usage(nearest).free
    if size_bytes > free and size_bytes > free + unfinished_bytes(folder):
        raise InputError(
            f"The result needs {size_bytes / 1e9:,.1f} GB, and {nearest} has {free / 1e9:,.1f} GB "
            "free. Choose another folder, pick fewer rows, or set bin, thickness or "
            "corrected=false."
        )


def publish(written: Collection[Path], folder: Path, overwrite: bool) -> None:
    """Rename finished files into `folder`, the summary last."""
    # Another run may have finished meanwhile.
    check_destination(folder, overwrite)
    names, is_result = {path.name for path in written}, (folder / SUMMARY).exists()
    # The summary goes first, so that it never describes a mix of two results.
    for path in _own_files(folder):
        if is_result or path.name in names:
            (shutil.rmtree if path.is_dir() and not path.is_symlink() else os.unlink)(path)
    for path in sorted(written, key=lambda path: path.name == SUMMARY):
        path.replace(folder / path.name)


def _lies_in(source: Path, path: Path) -> bool:
    if path.is_dir():
        return source.resolve().is_relative_to(path.resolve())
    return source.exists() and path.samefile(source)


def _own_files(folder: Path) -> list[Path]:
    return [folder / name for name in _OWN_NAMES if os.path.lexists(folder / name)]
