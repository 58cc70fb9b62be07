"""The hidden folder in which a result is written, and from which a killed run goes on."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from tomocal import ownership
from tomocal.errors import InputError
from tomocal.fingerprints import fingerprint
from tomocal.record import Record
from tomocal.results.listing import listed_names
from tomocal.results.record import geometry_json, read_record, record_texts

_PREFIX, _DIGITS = ".partial-", 12
_ANY = _PREFIX + ("[0-9a-f]" * _DIGITS + "-") * 2 + "*"
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


@dataclass(frozen=True)
class Scratch:
    """The hidden folder `name` in the output `folder`.

    Its `root` holds the record, `files` the result so far, and `receipts` the finished slabs.
    `leaving` is the summary of a result that is being deleted, and `arriving` of one being moved.
    """

    folder: Path
    name: str

    @property
    def root(self) -> Path:
        return self.folder.absolute() / self.name

    @property
    def files(self) -> Path:
        return self.root / "files"

    @property
    def receipts(self) -> Path:
        return self.root / "receipts"

    @property
    def lock(self) -> Path:
        return self.root / "lock"

    @property
    def leaving(self) -> Path:
        return self.root / "leaving.json"

    @property
    def arriving(self) -> Path:
        return self.root / "arriving.json"

    def strewn(self) -> list[Path]:
        """What a kill during the final renames left in the output folder."""
        return [*self._listed(self.leaving), *self._arrived()]

    def settle(self) -> None:
        """Finish the deleting, and take back what has been moved."""
        # The names in an older summary follow from its geometry.json, so that goes last.
        old = sorted(self._listed(self.leaving), key=lambda path: path.suffix == ".json")
        ownership.remove(self.folder, old)
        self.leaving.unlink(missing_ok=True)
        _move(self._arrived(), self.folder, self.files)
        self.arriving.unlink(missing_ok=True)

    def move_out(self, names: Iterable[str]) -> None:
        for name in names:
            is_shared = os.path.lexists(self.folder / name)  # A Zarr folder, with users' labels.
            parts = ownership.files_named(self.files, [name]) if is_shared else [self.files / name]
            _move(parts, self.files, self.folder)

    @contextmanager
    def locked(self, seconds: float) -> Iterator[None]:
        """The system lets go when a process dies, however it does."""
        with ExitStack() as held:
            try:
                # A lock that is only a file would outlive a kill.
                held.enter_context(FileLock(self.lock, seconds, fallback_to_soft=False))
            except Timeout:
                raise _shared(self.folder) from None
            except OSError:
                pass  # Without locks, the later run takes over, and the earlier one stops.
            yield

    def _listed(self, summary: Path) -> list[Path]:
        return ownership.files_named(self.folder, listed_names(summary, self.folder) or ())

    def _arrived(self) -> list[Path]:
        listed = self._listed(self.arriving)
        return [one for one in listed if not (self.files / one.relative_to(self.folder)).exists()]


def scratches_in(folder: Path) -> list[Scratch]:
    return [Scratch(folder, path.name) for path in sorted(folder.glob(_ANY)) if path.is_dir()]


def check_alone(folder: Path, own: Scratch | None = None) -> list[Scratch]:
    """Refuse a folder in which another run is saving. Returns what dead runs have left."""
    others = [other for other in scratches_in(folder) if other != own]
    for other in others:
        if other.lock.exists():
            with other.locked(0):
                pass
    return others


@contextmanager
def scratch_in(folder: Path, record: Record, identity: str | None) -> Iterator[Scratch]:
    """Takes over what a run on the same scan and geometry left. Stays if this one is cut short.

    `identity` is the scan's; without one, no slabs are taken over or left.
    """
    folder.mkdir(parents=True, exist_ok=True)
    images = record.grid, record.imaging, record.corrected_margin, record.voxels
    prefix = _prefix(identity) + _digest(geometry_json(record), images)
    scratch = Scratch(folder, Path(tempfile.mkdtemp(prefix=prefix, dir=folder)).name)
    try:
        with _explaining(scratch), scratch.locked(5):
            others = check_alone(folder, scratch)
            for name, text in record_texts(record, {}).items():
                (scratch.root / name).write_text(text, "utf-8")
            for other in others:
                other.settle()
                if identity and other.name.startswith(prefix) and not scratch.files.exists():
                    with suppress(OSError):
                        other.receipts.rename(scratch.receipts)
                        other.files.rename(scratch.files)
                        shutil.rmtree(other.root)
            scratch.files.mkdir(exist_ok=True)
            scratch.receipts.mkdir(exist_ok=True)
            yield scratch
    except BaseException:
        has_slabs = identity is not None and any(scratch.receipts.glob("*"))
        if not (has_slabs or scratch.leaving.exists() or scratch.arriving.exists()):
            shutil.rmtree(scratch.root, ignore_errors=True)
        raise
    discard([*others, scratch])


def discard(scratches: Iterable[Scratch]) -> None:
    for scratch in scratches:
        shutil.rmtree(scratch.root, ignore_errors=True)


def unfinished_records(folder: Path, identity: str | None) -> Iterator[Record]:
    """Of the runs on this scan that were cut short while saving in `folder`."""
    for root in sorted(folder.glob(f"{_prefix(identity)}*")) if identity else ():
        with suppress(InputError):
            yield read_record(root)[0]


def unfinished_bytes(folder: Path) -> int:
    files = (path for path in folder.glob(f"{_ANY}/**/*") if path.is_file())
    return sum(path.stat().st_size for path in files)


@contextmanager
def _explaining(scratch: Scratch) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        # HDF5 has the system's error only in its text.
        if any(os.strerror(number) in str(error) for number in _NO_ROOM):
            raise InputError(
                f"There is no room left for the result in {scratch.folder}. Free some, and run "
                "the same command again."
            ) from error
        if isinstance(error, FileNotFoundError) and not scratch.files.exists():
            raise _shared(scratch.folder) from error
        raise


def _shared(folder: Path) -> InputError:
    return InputError(
        f"Another run is saving in {folder}, and two runs cannot share an output folder. Wait for "
        "it, or change out=."
    )


def _move(paths: Iterable[Path], source: Path, target: Path) -> None:
    for path in paths:
        moved = target / path.relative_to(source)
        moved.parent.mkdir(parents=True, exist_ok=True)
        for emptied, _, _ in os.walk(moved, topdown=False):  # By a run killed while deleting.
            Path(emptied).rmdir()
        path.replace(moved)
        ownership.prune(source, path)


def _prefix(identity: str | None) -> str:
    return _PREFIX + _digest(identity)


def _digest(*values: object) -> str:
    return fingerprint(*values)[:_DIGITS] + "-"
