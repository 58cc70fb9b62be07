"""The folder that a result is saved in: nothing is overwritten unasked or left half-written."""

import os
import shutil
from collections.abc import Collection, Iterable
from pathlib import Path

from tomocal import ownership
from tomocal.errors import InputError
from tomocal.results.listing import listed_names
from tomocal.results.record import SUMMARY
from tomocal.results.unfinished import Scratch, check_alone, scratches_in, unfinished_bytes


def check_destination(
    folder: Path,
    overwrite: bool,
    inputs: Collection[Path] = (),
    size_bytes: int = 0,
    names: Collection[str] = (),
) -> None:
    """Raise what saving the files `names` would raise. Changes nothing."""
    check_alone(folder)
    _check_files(folder, overwrite, inputs, names)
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


def result_files(folder: Path) -> list[Path]:
    """Those of the finished result in `folder`, if there is one."""
    names = listed_names(folder / SUMMARY)
    return [] if names is None else ownership.files_named(folder, [SUMMARY, *names])


def publish(scratch: Scratch, overwrite: bool) -> None:
    """Put the finished result in the place of the earlier one.

    While files go or come, the summary that lists them lies in the scratch folder. So none ever
    describes a mix of two results, and after a kill it is still known which files are ours.
    """
    folder, names = scratch.folder, listed_names(scratch.files / SUMMARY) or []
    # Files may have appeared meanwhile.
    _check_files(folder, overwrite, (), names)
    if os.path.lexists(folder / SUMMARY):
        (folder / SUMMARY).replace(scratch.leaving)
        scratch.settle()
    (scratch.files / SUMMARY).replace(scratch.arriving)
    scratch.move_out(names)
    scratch.arriving.replace(folder / SUMMARY)


def _check_files(
    folder: Path, overwrite: bool, inputs: Collection[Path], names: Collection[str]
) -> None:
    earlier, names = result_files(folder), [SUMMARY, *names]
    ours = [*earlier, *(path for left in scratches_in(folder) for path in left.strewn())]
    if replaced := _among([*ours, *ownership.files_named(folder, names)], inputs):
        raise InputError(f"Saving would replace the input {replaced}. Choose another folder.")
    ownership.check_room(folder, names, ours)
    if earlier and not overwrite:
        raise InputError(
            f"{folder} already holds an earlier result. Choose another folder, or set "
            "overwrite=true."
        )


def _among(files: Collection[Path], others: Iterable[Path]) -> Path | None:
    """The first of `files` that is one of the `others`, under whatever name."""
    places = {_place(path) for path in others if path.exists()} if files else set()
    return next((path for path in files if path.exists() and _place(path) in places), None)


def _place(path: Path) -> object:
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
