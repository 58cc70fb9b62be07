"""Which files in an output folder are ours. No other is ever replaced or deleted.

Every output lists its files in a record of its own: summary.json, run.json or the report's page.
"""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath

from tomocal.errors import InputError

_ZARR_METADATA = ".zgroup", ".zattrs", ".zarray"


def files_named(folder: Path, names: Iterable[object]) -> list[Path]:
    """The files that exist under these names. An edited record cannot point out of its folder."""
    paths = (folder / name for name in names if isinstance(name, str) and is_relative(name))
    inside = (path for path in paths if path.parent.resolve().is_relative_to(folder.resolve()))
    return [file for path in inside for file in _files_of(path)]


def is_relative(name: str) -> bool:
    path = PurePath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name


def check_room(folder: Path, names: Iterable[str], ours: Collection[Path]) -> None:
    """Refuse to write `names` where something stands that is not `ours`."""
    ours = set(ours)
    for name in names:
        for path in _in_the_way(folder, name):
            if path not in ours:
                raise not_ours(path)


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} is in the way, and is not known to be tomocal's, so even overwrite=true leaves "
        "it. Move it, or change out=."
    )


def remove(folder: Path, files: Iterable[Path]) -> None:
    """With the folders that this leaves empty."""
    for file in files:
        file.unlink(missing_ok=True)
        prune(folder, file)


def prune(folder: Path, gone: Path) -> None:
    with suppress(OSError):
        for parent in gone.relative_to(folder).parents[:-1]:
            (folder / parent).rmdir()


def _in_the_way(folder: Path, name: str) -> Iterator[Path]:
    path = folder / name
    above = (folder / parent for parent in PurePath(name).parents[:-1])
    yield from filter(_is_file, above)
    yield from [path] if path.is_dir() and path.suffix != ".zarr" else _files_of(path)


def _files_of(path: Path) -> Iterator[Path]:
    """Of a Zarr folder, only the numbered levels: viewers keep their users' labels beside them."""
    if _is_file(path):
        yield path
    elif path.suffix == ".zarr" and path.is_dir():
        for parent, folders, files in os.walk(path):
            folders[:] = filter(str.isdecimal, folders)
            ours = (name for name in files if name.isdecimal() or name in _ZARR_METADATA)
            yield from (Path(parent, name) for name in ours)


def _is_file(path: Path) -> bool:
    return path.is_symlink() or (path.exists() and not path.is_dir())
