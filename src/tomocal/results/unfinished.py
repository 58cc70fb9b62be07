"""The hidden folder in which a result is written, and from which a killed run goes on."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tomocal import __version__
from tomocal.errors import InputError
from tomocal.record import Record
from tomocal.results.record import geometry_json, read_record, record_texts

_PREFIX, _DIGITS = ".partial-", 12
_ANY = _PREFIX + ("[0-9a-f]" * _DIGITS + "-") * 2 + "*"


@dataclass(frozen=True)
class Scratch:
    """`root` holds the record, `files` the result so far, and `receipts` its finished slabs."""

    root: Path

    @property
    def files(self) -> Path:
        return self.root / "files"

    @property
    def receipts(self) -> Path:
        return self.root / "receipts"


@contextmanager
def scratch_in(folder: Path, record: Record, identity: str | None) -> Iterator[Scratch]:
    """Takes over what a run on the same scan and geometry left. Stays if this one is cut short.

    `identity` is the scan's; without one, nothing is taken over or left.
    """
    folder.mkdir(parents=True, exist_ok=True)
    images = record.grid, record.imaging, record.corrected_margin, record.depth
    prefix = _prefix(identity) + _digest(geometry_json(record), repr(images))
    scratch = Scratch(Path(tempfile.mkdtemp(prefix=prefix, dir=folder)).absolute())
    for earlier in sorted(set(folder.absolute().glob(f"{prefix}*")) - {scratch.root}):
        # Moved, so that a run that is still alive stops instead of writing here too.
        if identity is not None and not scratch.files.exists():
            with suppress(OSError):
                Scratch(earlier).receipts.rename(scratch.receipts)
                Scratch(earlier).files.rename(scratch.files)
                shutil.rmtree(earlier)
    try:
        scratch.files.mkdir(exist_ok=True)
        scratch.receipts.mkdir(exist_ok=True)
        for name, text in record_texts(record, {}).items():
            (scratch.root / name).write_text(text, "utf-8")
        yield scratch
    except BaseException:
        if identity is None or not any(scratch.receipts.glob("*")):
            shutil.rmtree(scratch.root, ignore_errors=True)
        raise
    for left in list(folder.glob(_ANY)):
        shutil.rmtree(left, ignore_errors=True)


def unfinished_records(folder: Path, identity: str | None) -> Iterator[Record]:
    """Of the runs on this scan that were cut short while saving in `folder`."""
    for root in sorted(folder.glob(f"{_prefix(identity)}*")) if identity else ():
        with suppress(InputError):
            yield read_record(root)[0]


def unfinished_bytes(folder: Path) -> int:
    files = (path for path in folder.glob(f"{_ANY}/**/*") if path.is_file())
    return sum(path.stat().st_size for path in files)


def _prefix(identity: str | None) -> str:
    return _PREFIX + _digest(__version__, identity or "")


def _digest(*texts: str) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:_DIGITS] + "-"
