"""Radial distortion about a free centre."""

from dataclasses import replace
from functools import partial

from tomocal.geometry import Lens, ScanGeometry
from tomocal.model.block import Array, RayBlock, of_detector


def _bent(geometry: ScanGeometry, pixels: Array | float) -> ScanGeometry:
    """By so many more `pixels` at half the detector's width from the centre."""
    middle = (geometry.columns - 1) / 2, ((geometry.rows or 1) - 1) / 2
    lens = geometry.lens or Lens(*middle, 0.0)
    cubic = lens.cubic + float(pixels) / (geometry.columns / 2) ** 3
    return replace(geometry, lens=replace(lens, cubic=cubic))


def _moved(geometry: ScanGeometry, pixels: Array | float, way: str) -> ScanGeometry:
    return replace(geometry, lens=geometry.lens and geometry.lens.moved(**{way: float(pixels)}))


_Lens = partial(
    RayBlock,
    unit="px",
    group="distortion",
    asked_by=("distortion",),
    lacks=lambda model: "It needs several rows." * (model.nominal.rows is None),
)
BLOCKS = (
    _Lens(name="distortion", label="Distortion", width=of_detector(0.15), apply=_bent),
    *(
        _Lens(
            name=f"distortion_{way}",
            label=f"Centre of distortion, {way}s from the middle",
            width=of_detector(0.3),
            apply=partial(_moved, way=f"{way}s"),
        )
        for way in ("column", "row")
    ),
)
