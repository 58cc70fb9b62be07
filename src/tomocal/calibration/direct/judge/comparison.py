"""How well a given geometry explains a scan, whoever proposed it."""

from torch import Tensor

from tomocal.calibration.direct.judge.holdout import Holdout
from tomocal.calibration.direct.judge.verdict import Judgement, judge
from tomocal.calibration.direct.model.extent import covering_grid
from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.noise import noise_level
from tomocal.calibration.direct.model.parameters import Parameters
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import pyramid
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.trials import fresh_solver
from tomocal.geometry import ImageGrid, ScanGeometry


def fit_image(
    data: Measurements,
    geometry: ScanGeometry,
    settings: DirectSettings,
    grid: ImageGrid | None = None,
    most_samples: float = float("inf"),
) -> Solver:
    """The regularised image for a fixed geometry, at the finest level within `most_samples`."""
    noise = noise_level(data.values, data.weights)
    first, *finer = pyramid(data, grid or covering_grid(data, geometry), noise)
    fixed = Parameters(geometry, ())
    solver = fresh_solver(first, fixed, fixed.zeros(), settings)
    for level in finer:
        if level.samples <= most_samples:
            solver = solver.on_level(level.data, level.grid, level.white_noise)
            solver.settle_image(2, level.schedule(1.0)[1])
    return solver


def residual_sinogram(data: Measurements, geometry: ScanGeometry, grid: ImageGrid) -> Tensor:
    """(view, column): what no image explains in the first row. Large scans come back binned."""
    solver = fit_image(data, geometry, DirectSettings(), grid, most_samples=2e7)
    values, weights, operator = solver.sinograms()
    return ((values - operator(solver.image)) * (weights > 0))[:, 0]


def compare(holdout: Holdout, nominal: ScanGeometry, proposed: ScanGeometry) -> Judgement:
    """The verdict on `proposed`, which must not have seen the held-out pixels."""
    grids = [covering_grid(holdout.seen, geometry) for geometry in (nominal, proposed)]
    grid = max(grids, key=lambda grid: grid.size)
    before, after = [
        holdout.errors(fit_image(holdout.seen, geometry, DirectSettings(), grid))
        for geometry in (nominal, proposed)
    ]
    return judge(
        before, after, holdout.spread(), noise_level(holdout.data.values, holdout.data.weights)
    )
