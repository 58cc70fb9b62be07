"""Fingerprints, by which finished work is known to come from the same inputs and the same code."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np

from tomocal import __version__

_READ_WHOLE_BYTES = 2**18
_CODE_SUFFIXES = ".py", ".jinja", ".safetensors"


@cache
def code_version() -> str:
    """The version and a digest of the package, since two checkouts may share a version."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*")):
        if name.endswith(_CODE_SUFFIXES):
            digest.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:12]}"


def fingerprint(*values: object, files: Iterable[Path] = ()) -> str:
    """Changes with the code, with any of the values, and with the files or their names."""
    digest = hashlib.sha256(code_version().encode())
    for value in (*values, *map(_state, sorted(set(files)))):
        if isinstance(value, np.ndarray):
            value = value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
        digest.update(ascii(value).encode() + b"\n")
    return digest.hexdigest()


def _state(path: Path) -> tuple[object, ...]:
    """A copy may set the date of a file, but never the time at which its status changed."""
    status = path.stat()
    if status.st_size <= _READ_WHOLE_BYTES:
        return str(path), hashlib.sha256(path.read_bytes()).digest()
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
