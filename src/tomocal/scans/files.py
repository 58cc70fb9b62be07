"""Finding a user's file, and turning a library's failure to read it into an InputError."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tomocal.errors import InputError, TomocalError

PathLike = str | os.PathLike[str]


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


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Parsers raise anything from struct.error to KeyError on a damaged file."""
    try:
        yield
    except TomocalError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {name}: permission denied. Check its access.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {name}: {cause}. It may be truncated or damaged; copy or export it again."
        ) from error
