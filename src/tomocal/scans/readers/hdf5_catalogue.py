"""The contents of an HDF5 file, through its soft links, external links and virtual data sets."""

import os
from functools import cached_property
from pathlib import Path
from posixpath import join
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  Registers the compression filters that detectors use.
import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.scans import limits
from tomocal.scans.readers.catalogue import Catalogue

_ATTRIBUTES = (
    "units",
    "unit",
    "axes",
    "element_size_um",
    "definition",
    "default",
    "version",
    "vector",
    "transformation_type",
    "NeXus_Coordinate_System",
)
_MAX_NAMES = 200_000
_MAX_VIRTUAL_DEPTH = 8
# In bytes. By default HDF5 reads 64 kB of each view, to give one row of it.
_READ_AHEAD = 4096


class Hdf5Array:
    """Opens its file for each read, so that a scan holds no handle or lock.

    MATLAB stores arrays with their axes `reversed`.
    """

    def __init__(self, dataset: h5py.Dataset, reversed: bool = False) -> None:
        self.path = Path(dataset.file.filename).absolute()
        self.shape: tuple[int, ...] = dataset.shape[::-1] if reversed else dataset.shape
        self.dtype: np.dtype[Any] = dataset.dtype
        self._name = dataset.name
        self._reversed = reversed

    @cached_property
    def files(self) -> list[Path]:
        """Every file that holds part of the array. Fails if HDF5 would read zeros instead."""
        with h5py.File(self.path, "r") as file:
            return _storage_files(file[self._name], _MAX_VIRTUAL_DEPTH)

    @cached_property
    def compressed_chunks(self) -> tuple[int, ...] | None:
        with h5py.File(self.files[0], "r") as file:
            chunks = _compressed_chunks(file[self._name])
        return chunks and (chunks[::-1] if self._reversed else chunks)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        access.set_sieve_buf_size(_READ_AHEAD)
        opened = h5py.h5f.open(os.fsencode(self.files[0]), h5py.h5f.ACC_RDONLY, access)
        with h5py.File(opened) as file:
            dataset = file[self._name]
            return np.transpose(dataset[key[::-1]]) if self._reversed else dataset[key]


def catalogue_hdf5(path: Path, matlab: bool) -> Catalogue:
    catalogue = Catalogue(path)
    arrays: dict[object, Hdf5Array] = {}

    def visit(group: h5py.Group, prefix: str, ancestors: tuple[object, ...]) -> None:
        for key in group:
            name = join(prefix, key)
            if len(catalogue.attributes) > _MAX_NAMES:
                raise InputError(
                    f"{path} has more than the limit of {_MAX_NAMES:,} entries. "
                    "Copy the scan to a file of its own."
                )
            try:
                node = group[key]
            except (KeyError, OSError, RuntimeError):
                link = group.get(key, getlink=True)
                catalogue.broken_links[name] = _target(group, link)
                continue
            catalogue.attributes[name] = {
                a: _text(node.attrs[a]) for a in _ATTRIBUTES if a in node.attrs
            }
            if isinstance(node, h5py.Group):
                if _identity(node) not in ancestors and key != "#refs#":
                    visit(node, name, (*ancestors, _identity(node)))
            elif isinstance(node, h5py.Dataset) and node.shape is not None:
                if (text := _stored_text(node)) is not None:
                    catalogue.texts[name] = text
                else:
                    catalogue.arrays[name] = arrays.setdefault(
                        _identity(node), Hdf5Array(node, matlab)
                    )

    with h5py.File(path, "r") as file:
        visit(file, "", (_identity(file["/"]),))
    return catalogue


def _identity(node: h5py.HLObject) -> object:
    return Path(node.file.filename).resolve(), h5py.h5o.get_info(node.id).addr


def _target(group: h5py.Group, link: Any) -> str:
    if isinstance(link, h5py.SoftLink):
        try:
            onward = group.get(link.path, getlink=True)
        except (KeyError, OSError, RuntimeError):
            onward = None
        return onward.filename if isinstance(onward, h5py.ExternalLink) else link.path
    return getattr(link, "filename", "damaged data")


def _text(value: Any) -> str:
    return ":".join(map(_decoded, np.ravel(value).tolist()))


def _decoded(part: object) -> str:
    """Older writers store the µ of a unit in Latin-1."""
    content = part if isinstance(part, bytes) else str(part).encode(errors="surrogateescape")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _stored_text(dataset: h5py.Dataset) -> str | None:
    if dataset.size > 256:
        return None
    if h5py.check_string_dtype(dataset.dtype):
        return _text(dataset[()])
    if _text(dataset.attrs.get("MATLAB_class", "")) == "char":
        return "".join(map(chr, np.ravel(dataset[()])))
    return None


def _storage_files(dataset: h5py.Dataset, depth: int) -> list[Path]:
    path = Path(dataset.file.filename).absolute()
    label = f"{dataset.name} in {path}"
    files = [path]
    if dataset.is_virtual:
        sources = {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}
        if not sources or depth == 0:
            raise InputError(
                f"{label} is a virtual data set that leads to no data. Export it again."
            )
        for file_name, name in sorted(sources):
            source = path if file_name == "." else _locate(file_name, path, label)
            with (
                reading(f"{name} in {source}, a source of {label}"),
                h5py.File(source, "r") as file,
            ):
                files += _storage_files(file[name], depth - 1)
    elif dataset.external:
        for file_name, offset, size in dataset.external:
            # HDF5 looks for raw external storage in the working directory.
            files.append(Path(file_name).absolute())
            if len(dataset.external) == 1:
                limits.check_complete(files[-1], offset + min(size, dataset.nbytes))
    elif dataset.size and dataset.id.get_storage_size() == 0:
        raise InputError(f"{label} was created but never written. Export the scan again.")
    return files


def _compressed_chunks(dataset: h5py.Dataset) -> tuple[int, ...] | None:
    """A virtual data set's are taken to be like those of its first source."""
    if not dataset.is_virtual:
        return dataset.chunks if dataset.id.get_create_plist().get_nfilters() else None
    path, first = Path(dataset.file.filename).absolute(), dataset.virtual_sources()[0]
    source = path if first.file_name == "." else _locate(first.file_name, path, dataset.name)
    with h5py.File(source, "r") as file:
        chunks = _compressed_chunks(file[first.dset_name])
    return chunks and ((1,) * dataset.ndim + chunks)[-dataset.ndim :]


def _locate(file_name: str, parent: Path, label: str) -> Path:
    """Search as HDF5 does. A %b numbers the files of a source of unlimited length."""
    stated = Path(file_name.replace("%b", "0").replace("%%", "%"))
    relative = Path(stated.name) if stated.is_absolute() else stated
    for candidate in (parent.parent / stated, parent.parent / relative, relative.absolute()):
        if candidate.is_file():
            return candidate
    raise InputError(
        f"{label} is a virtual data set whose source {file_name} is missing. Copy that file too."
    )
