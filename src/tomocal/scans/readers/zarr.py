"""A Zarr array, or the finest level of an OME-Zarr image."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zarr

from tomocal.errors import InputError
from tomocal.ownership import is_relative
from tomocal.scans import units
from tomocal.scans.frames import Frames
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

# Among the others is pickle, which runs code.
_SAFE_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"),
    *("bytes", "crc32c", "sharding_indexed", "transpose"),
}


def read_zarr(path: Path, settings: ScanSettings) -> RawScan:
    node: Any = zarr.open(path, mode="r")
    level, image = "", None
    if isinstance(node, zarr.Group):
        attributes: Any = node.attrs.asdict()
        image = next(iter(attributes.get("ome", attributes).get("multiscales", ())), None)
        if not image or not is_relative(level := str(image["datasets"][0]["path"])):
            raise InputError(f"{path} is no OME-Zarr image. Name the folder of the scan's array.")
        node = zarr.open_array(path / level, mode="r")
    metadata = node.metadata.to_dict()
    codecs = [metadata.get(key) for key in ("compressor", "filters", "codecs")]
    if unsafe := sorted(set(_names(codecs)) - _SAFE_CODECS):
        raise InputError(f"{path} needs the codec {unsafe[0]!r}. Save it with Blosc or Zstandard.")
    raw = RawScan(Frames.of(str(path), node, settings.layout), "Zarr")
    files = (*path.glob(".z*"), path / "zarr.json", *(path / level).rglob("*"))
    raw.inputs += sorted(filter(Path.is_file, files))
    if absent := node.nchunks - node.nchunks_initialized:
        raw.warnings.append(
            f"{absent} of the {node.nchunks} chunks of {path} are absent, and count as "
            f"{node.fill_value}. Unless they are blank, copy it again."
        )
    if image and (unit := units.length_unit(image["axes"][-1].get("unit"))):
        height, width = image["datasets"][0]["coordinateTransformations"][0]["scale"][-2:]
        raw.pixel_size, raw.length_unit = units.readable(width, unit)
        raw.pixel_aspect = height / width
    return raw


def _names(codecs: Any) -> Iterator[str]:
    if isinstance(codecs, dict):
        yield from (str(codecs[key]) for key in ("id", "name") if key in codecs)
        codecs = list(codecs.values())
    for inner in codecs if isinstance(codecs, list | tuple) else ():
        yield from _names(inner)
