"""Finding a user's file, and turning a library's failure to read it into an InputError."""

import bz2
import gzip
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tomocal.errors import InputError, TomocalError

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


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Parsers raise anything from struct.error to KeyError on a damaged file."""
    try:
        yield
    except TomocalError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {name}: permission denied. Check its access.") from error
    except MemoryError as error:
        raise InputError(
            f"Memory ran out while reading {name}. Allow more, or check the sizes in its header."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {name}: {cause}. It may be truncated or damaged; copy or export it again."
        ) from error
