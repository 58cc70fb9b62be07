"""Radial distortion about a free centre."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from tomocal.geometry import Lens, ScanGeometry
from tomocal.model.block import Array, RayBlock, needs_rows, of_detector

if TYPE_CHECKING:
    from tomocal.model.model import Model

_FAINT_PX = 0.3


def _bent(geometry: ScanGeometry, pixels: Array | float) -> ScanGeometry:
    """By so many more `pixels` from the centre to a circle as wide as the detector, which stays.

    Otherwise the object would change its size too, which an image follows only slowly.
    """
    middle = (geometry.columns - 1) / 2, ((geometry.rows or 1) - 1) / 2
    lens = geometry.lens or Lens(*middle, 0.0, geometry.columns / 2)
    cubic = lens.cubic + float(pixels) / (geometry.columns / 2) ** 3
    return replace(geometry, lens=replace(lens, cubic=cubic))


def _moved(geometry: ScanGeometry, pixels: Array | float, way: str) -> ScanGeometry:
    return replace(geometry, lens=geometry.lens and geometry.lens.moved(**{way: float(pixels)}))


def _has_no_centre(model: "Model", geometry: ScanGeometry) -> bool:
    return not geometry.lens or abs(geometry.lens.cubic) * (geometry.columns / 2) ** 3 < _FAINT_PX


_Lens = partial(
    RayBlock,
    unit="px",
    group="distortion",
    early=True,
    asked_by=("distortion",),
    lacks=needs_rows,
)
BLOCKS = (
    _Lens(name="distortion", label="Distortion", width=of_detector(0.15), apply=_bent, lag=0.1),
    *(
        _Lens(
            name=f"distortion_{way}",
            label=f"Centre of distortion, {way}s from the middle",
            width=of_detector(0.3),
            apply=partial(_moved, way=f"{way}s"),
            hidden=_has_no_centre,
            longest_step=2.0,
        )
        for way in ("column", "row")
    ),
)
