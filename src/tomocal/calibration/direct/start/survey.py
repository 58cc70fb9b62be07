"""Short fits in 3D that show which way the object turns, and how thin it is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from tomocal.calibration.direct.data.extent import covering_volume
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import weighted_rms
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import TRIED_COLUMNS, Level, coarsest_with, pyramid
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.guesses import starting_tables
from tomocal.calibration.direct.start.layer import thinner_volumes
from tomocal.calibration.direct.start.trials import cost, trial
from tomocal.geometry import ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.model import Model

_TRIED = [
    "centre",
    "tilt",
    "shifts_across",
    "shifts_along",
    "roll",
    "gain",
    "background_0",
    "background_1",
]
_STEPS = 4
# A thinner volume has fewer voxels to fit the noise with, so its misfit may be this much larger.
_AS_GOOD = 1.3
# It cannot imitate a motion either. So one that lacks under this share of the detail is not tried.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Survey:
    """The fits start from `geometry`, and move the unknowns in `free`."""

    data: Measurements
    geometry: ScanGeometry
    settings: DirectSettings
    free: list[str]

    @classmethod
    def of_nominal(
        cls, data: Measurements, nominal: ScanGeometry, settings: DirectSettings
    ) -> "Survey":
        guessing = Model(nominal).only(["centre", "shifts_across", "shifts_along"])
        return cls(data, guessing.geometry(starting_tables(data, guessing)[0]), settings, _TRIED)

    def negated(self, lean_too: bool = False) -> "Survey":
        angles, lean = -self.geometry.angles_deg, self.geometry.lean_deg * (-1 if lean_too else 1)
        return replace(self, geometry=replace(self.geometry, angles_deg=angles, lean_deg=lean))

    @property
    def cost(self) -> float:
        return cost(self._fit)

    @property
    def misfit(self) -> float:
        return self._fit.misfit()

    @cached_property
    def volume(self) -> VolumeGrid:
        """The thinnest that holds the object. Leaning rays cast a shadow that does not bound it."""
        return next(self._thinner(), self._whole) if self.geometry.lean_deg else self._whole

    def _thinner(self) -> Iterator[VolumeGrid]:
        fit = self._fit
        assert isinstance(fit.grid, VolumeGrid)
        for volume, outside in thinner_volumes(self._whole, fit.image, fit.grid, fit.geometry):
            if outside < _NEGLIGIBLE or self._fitted(volume).misfit() < _AS_GOOD * fit.misfit():
                yield volume

    @cached_property
    def _whole(self) -> VolumeGrid:
        return covering_volume(self.data, self.geometry)

    @cached_property
    def _fit(self) -> Solver:
        return self._fitted(self._whole)

    def _fitted(self, volume: VolumeGrid) -> Solver:
        scale = weighted_rms(self.data.values, self.data.weights) or 1.0
        data = replace(self.data, values=self.data.values / scale)
        levels = pyramid(Level.of(data, volume))
        level = levels[coarsest_with(levels, TRIED_COLUMNS)]
        return trial(level, self.geometry, self.free, self.settings, _STEPS)
