"""Fingerprints, by which finished work is known to come from the same inputs and the same code."""

import hashlib
import json
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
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


def commit_of(folder: Path) -> str | None:
    """That of the Git checkout which tracks files in `folder`, with "-dirty" if any has changed."""

    def git(*words: str) -> str:
        command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *words]
        done = subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=20)
        return done.stdout.decode(errors="replace").strip()

    with suppress(OSError, subprocess.SubprocessError):
        if git("ls-files"):
            is_dirty = bool(git("status", "--porcelain", "--untracked-files=no"))
            return git("rev-parse", "HEAD") + "-dirty" * is_dirty
    return None


def own_commit() -> str | None:
    """Of tomocal's checkout, or the one from which pip installed it."""
    if commit := commit_of(Path(__file__).parent):
        return commit
    with suppress(metadata.PackageNotFoundError, KeyError, ValueError):
        source = json.loads(metadata.distribution("tomocal").read_text("direct_url.json") or "{}")
        return str(source["vcs_info"]["commit_id"])
    return None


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
