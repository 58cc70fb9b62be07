"""The simulated scanners."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tomocal.errors import InputError
from tomocal.geometry import (
    ConeBeam,
    FanBeam,
    ImageGrid,
    ScanGeometry,
    checks,
    half_turn_scan,
    tilt_series,
)
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.standard import full_turn_scan
from tomocal.operators import NativeOperator, OdlOperator, Operator, VolumeOperator

BACKENDS = {"native": NativeOperator, "odl": OdlOperator}


def make_operator(backend: str, geometry: ScanGeometry, grid: ImageGrid) -> Operator:
    if backend not in BACKENDS:
        raise InputError(f"There is no backend {backend!r}. Choose from: {', '.join(BACKENDS)}.")
    if not isinstance(grid, VolumeGrid):
        return BACKENDS[backend](geometry, grid)
    if backend != "native":
        raise InputError(f"{backend} has no cone beam, laminography or pose on a CPU. Use native.")
    return VolumeOperator(geometry, grid, grid.slices, grid.middle)


@dataclass(frozen=True)
class Scanner:
    """The paper's 2D half turn or, with `max_tilt_deg`, its 3D tilt series."""

    size: int = 128
    views: int = 90
    max_tilt_deg: float | None = None
    backend: str = "native"

    def operator(self) -> Operator:
        """The operator of the nominal geometry."""
        if self.max_tilt_deg is None:
            return make_operator(self.backend, *half_turn_scan(self.size, self.views))
        return make_operator(self.backend, *tilt_series(self.size, self.views, self.max_tilt_deg))


@dataclass(frozen=True)
class VolumeScanner:
    """A full turn of a cone `beam`, of a fan or of laminography. Lengths are in voxels.

    A cone's source is by default three widths from the axis and magnifies by two. Laminography
    leans by 30° and scans a plate a quarter as thick as it is wide. A pixel covers one voxel.
    """

    beam: str = "cone"
    size: int = 64
    views: int = 90
    slices: int | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    pixel_size: float | None = None
    lean_deg: float | None = None
    backend: str = "native"
    centre_row: float | None = None
    rise: float | None = None
    slant_deg: Sequence[float] | None = None
    pixel_aspect: float | None = None

    def operator(self) -> Operator:
        """The operator of the nominal geometry."""
        checks.choice("operator.beam", self.beam, ("cone", "fan", "laminography"))
        for name in ("centre_row", "rise", "slant_deg", "pixel_aspect"):
            if getattr(self, name) is not None:
                raise InputError(f"operator.{name} is for measured scans, not for `evaluate`.")
        size, is_cone = checks.count("operator.size", self.size), self.beam != "laminography"
        slices = _given(self.slices, size if is_cone else max(1, size // 4))
        grid, cone = VolumeGrid(size, slices=checks.count("operator.slices", slices)), None
        if is_cone or self.source_origin is not None or self.source_detector is not None:
            origin = checks.positive("operator.source_origin", _given(self.source_origin, 3 * size))
            if origin < size:
                raise InputError(f"operator.source_origin is in voxels, and at least {size}.")
            cone = ConeBeam(origin, _given(self.source_detector, 2 * origin))
        pixel = _given(self.pixel_size, cone.magnification if cone else 1.0)
        lean = _given(self.lean_deg, 0.0 if is_cone else 30.0)
        geometry = full_turn_scan(grid, self.views, pixel, cone, lean)
        if self.beam == "fan":
            if lean:
                raise InputError("A fan cannot lean. Use operator=laminography.")
            fan = cone and FanBeam(cone.source_origin, cone.source_detector)
            flat = replace(geometry, rows=None, fan=fan)
            return make_operator(self.backend, flat, ImageGrid(size))
        return make_operator(self.backend, geometry, grid)


def _given(value: float | None, default: float) -> float:
    return default if value is None else value
