"""The struct that the HelTomo toolbox and the Finnish open X-ray data sets share."""

import math
from posixpath import dirname, join

from tomocal.geometry import FanBeam
from tomocal.scans import units
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.catalogue import Catalogue


def cone_layout(catalogue: Catalogue, name: str) -> tuple[str, ...] | None:
    """The order of the axes, if `name` is HelTomo's 3D sinogram."""
    shape = catalogue.arrays[name].shape
    if len(shape) != 3 or not catalogue.has(_parameter(name, "distanceSourceOrigin")):
        return None
    angles = catalogue.arrays.get(_parameter(name, "angles"))
    views = shape[1] if angles is None else math.prod(angles.shape)
    return None if shape[0] == views != shape[1] else ("column", "view", "row")


def read_scanner(raw: RawScan, catalogue: Catalogue, name: str) -> None:
    origin, detector, binned, pixel, binning = (
        catalogue.number(_parameter(name, key))
        for key in (
            "distanceSourceOrigin",
            "distanceSourceDetector",
            "pixelSizePost",
            "pixelSize",
            "binningPost",
        )
    )
    if origin and detector and (binned or pixel):
        raw.fan = FanBeam(origin, detector)
        raw.pixel_size = binned or (binning or 1.0) * (pixel or 1.0)
        unit = catalogue.texts.get(_parameter(name, "distanceUnit"), "mm")
        raw.length_unit = units.length_unit(unit)
        raw.axis = "vertical"


def _parameter(sinogram: str, key: str) -> str:
    return join(dirname(sinogram), "parameters", key)
