"""The simulated scanner."""

from dataclasses import dataclass

from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry, half_turn_scan, tilt_series
from tomocal.operators import NativeOperator, OdlOperator, Operator

BACKENDS = {"native": NativeOperator, "odl": OdlOperator}


def make_operator(backend: str, geometry: ScanGeometry, grid: ImageGrid) -> Operator:
    if backend not in BACKENDS:
        raise InputError(f"There is no backend {backend!r}. Choose from: {', '.join(BACKENDS)}.")
    return BACKENDS[backend](geometry, grid)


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
