"""The folder that a result is saved in: nothing is overwritten unasked or left half-written."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from tomocal.errors import InputError
from tomocal.results.stacks import SUFFIXES

SUMMARY = "summary.json"
_OWN_NAMES = (
    SUMMARY,
    "geometry.csv",
    "geometry.json",
    "report.html",
    "angles.tlt",
    "alignment.xf",
    *(f"astra_{kind}_vec.txt" for kind in ("parallel", "fanflat", "parallel3d")),
    *(stem + suffix for stem in ("reconstruction", "corrected") for suffix in SUFFIXES.values()),
)


def check_destination(
    folder: Path, overwrite: bool, inputs: Collection[Path] = (), size_bytes: int = 0
) -> None:
    """Raise what saving would raise. Creates nothing."""
    present = _own_files(folder)
    for path in present:
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"Saving would replace the input {path}. Choose another folder.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file must go. Choose another folder.")
    if present and not overwrite:
        what = "an earlier result" if folder / SUMMARY in present else present[0].name
        raise InputError(
            f"{folder} already holds {what}. Choose another folder, or set overwrite=true."
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another.")
    if size_bytes > (free := shutil.disk_usage(nearest).free):
        raise InputError(
            f"The result needs {size_bytes / 1e9:,.1f} GB, and {nearest} has {free / 1e9:,.1f} GB "
            "free. Choose another folder, pick fewer rows, or set corrected=false."
        )


@contextmanager
def staging(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files are renamed into `folder` on success, the summary last."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        yield (scratch := Path(name))
        # Another run may have finished meanwhile.
        check_destination(folder, overwrite)
        written = sorted(scratch.iterdir(), key=lambda path: path.name == SUMMARY)
        earlier = _own_files(folder) if (folder / SUMMARY).exists() else []
        # The summary goes first, so that it never describes a mix of two results.
        for path in earlier:
            if path.name == SUMMARY or not (scratch / path.name).exists():
                path.unlink()
        for path in written:
            path.replace(folder / path.name)


def _own_files(folder: Path) -> list[Path]:
    return [folder / name for name in _OWN_NAMES if os.path.lexists(folder / name)]
