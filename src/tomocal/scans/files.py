"""Finding a user's file, and unpacking it."""

import bz2
import gzip
import io
import os
from pathlib import Path

from tomocal.errors import InputError, reading

PathLike = str | os.PathLike[str]

_GZIP, _BZIP2 = b"\x1f\x8b\x08", b"BZh"


def existing_file(name: PathLike) -> Path:
    path = Path(name).expanduser().absolute()
    with reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Name a file.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Copy or export it again.")
    return path


def is_compressed(path: Path) -> bool:
    return _mark(path) in (_GZIP, _BZIP2)


def unpacked(path: Path) -> io.BufferedIOBase:
    """Open a file, through gzip or bzip2 if it needs them."""
    if not is_compressed(path):
        return path.open("rb")
    return gzip.open(path) if _mark(path) == _GZIP else bz2.open(path)


def unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2") else path


def _mark(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(3)
