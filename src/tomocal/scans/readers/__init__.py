"""One reader for each file format. Each returns a RawScan and reads no projection data."""

import os
from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.files import (
    PathLike,
    existing_file,
    is_compressed,
    reading,
    unpacked,
    unpacked_name,
)
from tomocal.scans.raw import RawScan
from tomocal.scans.readers import vendors
from tomocal.scans.readers.corrected import describe_corrected
from tomocal.scans.readers.images import TIFF_MARKS, check_channel
from tomocal.scans.settings import ScanSettings

_PICTURE_MARKS = (b"\x89PNG", b"\xff\xd8\xff")
_COMPOUND_MARK = b"\xd0\xcf\x11\xe0"
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5")
_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec")


def read_scan(name: PathLike, settings: ScanSettings, *, is_scan: bool = True) -> RawScan:
    """`is_scan` is false for a file of flats, darks or a mask, which may be one line of pixels."""
    path = Path(name).expanduser().absolute()
    with reading(path):
        described = vendors.settings_in(path) if is_scan and path.is_dir() else None
        if described or (is_scan and vendors.is_settings(path)):
            from tomocal.scans.readers.vendors.projections import read_parts

            described = existing_file(described or path)
            raw = read_parts(vendors.read_acquisition(described), settings, described == path)
            raw.inputs.insert(0, described)
        elif is_zarr(path):
            from tomocal.scans.readers.zarr import read_zarr

            raw = read_zarr(path, settings)
        elif path.is_dir() or (not path.exists() and set("*?[") & set(path.name)):
            from tomocal.scans.readers.series import read_series

            raw = read_series(path, settings, is_scan)
        else:
            raw = _read_file(existing_file(path), settings, is_scan)
            raw.inputs.insert(0, path)
    if is_scan:
        describe_corrected(raw, path)
    if is_scan and settings.channel is not None:
        check_channel(path, settings.channel, raw.channels)
        raw.notes.append(f"Channel: {settings.channel} of 0 to {raw.channels - 1}, as set.")
    return raw


def is_zarr(path: Path) -> bool:
    return any(os.path.lexists(path / name) for name in (".zgroup", ".zarray", "zarr.json"))


def _read_file(path: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    with unpacked(path) as file:
        start = file.read(520)
    suffix = unpacked_name(path).suffix.lower()
    is_mrc = suffix in _MRC_SUFFIXES or start[208:211] == b"MAP"
    if is_compressed(path) and not is_mrc:
        raise InputError(f"{path} is compressed, and only MRC is read that way. Unpack it first.")
    if b"\x89HDF" in (start[:4], start[512:516]) or suffix in HDF5_SUFFIXES:
        from tomocal.scans.readers.hdf5 import read_hdf5

        return read_hdf5(path, settings, is_scan, matlab=start.startswith(b"MATLAB"))
    if suffix == ".mat":
        from tomocal.scans.readers.matlab import read_matlab

        return read_matlab(path, settings, is_scan)
    if suffix == ".npz":
        from tomocal.scans.readers.numpy import read_npz

        return read_npz(path, settings, is_scan)
    for key in ("data_key", "angles_key", "flat_key", "dark_key"):
        if getattr(settings, key) is not None:
            raise InputError(f"{path} has no named data sets. Remove {key}.")
    if start.startswith(b"\x93NUMPY"):
        from tomocal.scans.readers.numpy import read_npy

        return read_npy(path, settings, is_scan)
    if start.startswith((*TIFF_MARKS, *_PICTURE_MARKS)) or (suffix == ".bmp" and not is_mrc):
        from tomocal.scans.readers.image_files import read_images

        return read_images(str(path), [path], settings, is_scan)
    if start.startswith(_COMPOUND_MARK):
        from tomocal.scans.readers.zeiss import read_txrm

        return read_txrm(path)
    if is_mrc:
        from tomocal.scans.readers.mrc import read_mrc

        return read_mrc(path, settings)
    raise InputError(
        f"{path} is damaged, or not in a format that tomocal reads: HDF5, NeXus, TIFF, MRC, "
        "Zarr, PNG, JPEG, BMP, .mat, .npy, .npz, .txrm or a scanner's settings file. Export it as "
        "one of those."
    )
