"""One reader for each file format. Each returns a RawScan and reads no projection data."""

from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.files import PathLike, existing_file, reading
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5")
_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec")


def read_scan(name: PathLike, settings: ScanSettings, *, is_scan: bool = True) -> RawScan:
    """`is_scan` is false for a file of flats, darks or a mask, which may be one line of pixels."""
    path = Path(name).expanduser().absolute()
    with reading(path):
        if path.is_dir() or (not path.exists() and set("*?[") & set(path.name)):
            from tomocal.scans.readers.tiff import read_tiff_series

            return read_tiff_series(path, settings, is_scan)
        raw = _read_file(existing_file(path), settings, is_scan)
    raw.inputs.insert(0, path)
    return raw


def _read_file(path: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    with path.open("rb") as file:
        start = file.read(520)
    suffix = path.suffix.lower()
    if b"\x89HDF" in (start[:4], start[512:516]) or suffix in _HDF5_SUFFIXES:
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
    if start.startswith(_TIFF_MARKS):
        from tomocal.scans.readers.tiff import read_tiff

        return read_tiff(path, settings)
    if suffix in _MRC_SUFFIXES or start[208:211] == b"MAP":
        from tomocal.scans.readers.mrc import read_mrc

        return read_mrc(path, settings)
    raise InputError(
        f"{path} is damaged, or not in a format that tomocal reads: HDF5, NeXus, TIFF, MRC, "
        ".mat, .npy or .npz. Export it as one of those."
    )
