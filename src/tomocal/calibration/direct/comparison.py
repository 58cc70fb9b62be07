"""How well a given geometry explains a scan, whoever proposed it."""

from dataclasses import dataclass, replace

from torch import Tensor

from tomocal.calibration.direct.checks.adequacy import blankness, unexplained
from tomocal.calibration.direct.data.extent import covering_grid
from tomocal.calibration.direct.data.fringes import is_signed
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import Level, pyramid
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.judge.gain import Gain, rms
from tomocal.calibration.judge.verdict import Doubt
from tomocal.calibration.result import Evidence
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.model.model import Model


@dataclass(frozen=True)
class Comparison:
    evidence: Evidence
    is_better: bool
    doubt: Doubt | None


def fit_image(
    data: Measurements,
    geometry: ScanGeometry,
    settings: DirectSettings,
    grid: ImageGrid | None = None,
    most_samples: float = float("inf"),
) -> Solver:
    """The regularised image for a fixed geometry, at the finest level within `most_samples`."""
    first, *finer = pyramid(Level.of(data, grid or covering_grid(data, geometry)))
    settings = replace(settings, nonnegative=settings.nonnegative and not is_signed(data))
    fixed = Model(geometry)
    solver = Solver.fresh(first, fixed, fixed.zeros(), settings)
    for level in finer:
        if level.samples <= most_samples:
            solver = solver.on_level(level)
            solver.settle_image(2, level.schedule(1.0)[1])
    return solver


def residual_sinogram(
    data: Measurements, geometry: ScanGeometry, grid: ImageGrid, height: float = 0.0
) -> Tensor:
    """(view, column): what no image explains in the row at this share of the data's `height`.

    Large scans come back binned.
    """
    solver = fit_image(data, geometry, DirectSettings(), grid, most_samples=2e7)
    residual, weights = solver.residual()
    return (residual * (weights > 0))[:, int(height * residual.shape[1])]


def compare(holdout: Holdout, nominal: ScanGeometry, proposed: ScanGeometry) -> Comparison:
    """`proposed` must not have seen the held-out pixels."""
    grids = [covering_grid(holdout.seen, geometry) for geometry in (nominal, proposed)]
    grid = max(grids, key=lambda grid: grid.size)
    before, after = [
        holdout.errors(fit_image(holdout.seen, geometry, DirectSettings(), grid))
        for geometry in (nominal, proposed)
    ]
    noise, blank = holdout.noise, holdout.spread()
    better = Gain.of(after, before).is_clear
    best = after if better else before
    doubt = blankness(best, blank) or unexplained(best, blank, noise)
    return Comparison(Evidence(rms(before), rms(after), noise), better, doubt)
