"""Whether a fit slice by slice has left behind what a wobbling stage or a cone beam would.

These are score tests: each pattern is one linear step from the fit, so no fit in 3D is needed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import mean_square, weighted_rms
from tomocal.calibration.direct.data.row_choice import telling_rows
from tomocal.calibration.direct.data.source import Source, read_binned, read_levelled
from tomocal.calibration.direct.judge.comparison import fit_image
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.solver import Linearisation, Solver
from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.sampling import spread_views
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.model import Model
from tomocal.operators.resampling import levelled

_VIEWS, _COLUMNS, _FEWEST_COLUMNS, _MOST_PIXELS, _MOST_SAMPLES = 64, 40, 16, 4000, 1e7
_STEPS, _ITERATIONS = 2, 10
# By luck an unknown of each view removes the misfit of about 5 blurred pixels. Beam hardening and
# the like imitate a pose of up to 0.01 px, and remove up to 0.3% as a cone.
_POSE_PIXELS, _POSE_PX = 15, 0.03
_CONE_GAIN, _CONE_PX = 0.02, 0.1


@dataclass(frozen=True)
class Signs:
    wobbles: bool
    diverges: bool


def screen(
    source: Source, found: Calibration, settings: DirectSettings, all_rows: bool = True
) -> Signs:
    """`found` is a fit of a parallel stack. Without `all_rows`, one row serves, and shows a fan."""
    solver = _refitted(*_binned(source, found, all_rows), settings)
    model, (patterns, radius) = solver.linearise(), _patterns(solver)
    gain, inverse_distance = _of_all_views(model, patterns.pop("cone"), patterns["nod"])
    unbinned = found.geometry.columns / model.residual.shape[-1]
    poses = [_of_each_view(model, pattern) for pattern in patterns.values()]
    return Signs(
        wobbles=any(pixels > _POSE_PIXELS and size * radius > _POSE_PX for pixels, size in poses),
        diverges=gain > _CONE_GAIN and inverse_distance * radius**2 / 2 * unbinned > _CONE_PX,
    )


def _binned(
    source: Source, found: Calibration, all_rows: bool
) -> tuple[Measurements, ScanGeometry]:
    geometry, (rows, columns) = found.geometry, found.geometry.shape[1:]
    factor = max(1, columns // _COLUMNS, int(math.sqrt(rows * columns / _MOST_PIXELS)))
    factor = min(factor, max(1, columns // _FEWEST_COLUMNS))
    views = spread_views(geometry.angles_deg, found.used, _VIEWS)
    if all_rows:
        data = read_binned(source, factor, soft=True, views=views)
    else:
        row = max(telling_rows(source.row_signal, geometry, 2), key=source.row_signal.__getitem__)
        sinogram = read_levelled(source, geometry, slice(row, row + 1)).select_views(views)
        data, geometry = replace(sinogram.softened(factor), factor=1), levelled(geometry, 1)
    return data, bin_geometry(geometry.select_views(views), factor)


def _refitted(data: Measurements, geometry: ScanGeometry, settings: DirectSettings) -> Solver:
    """With all that a fit slice by slice could move."""
    data = replace(data, values=data.values / (weighted_rms(data.values, data.weights) or 1.0))
    solver = fit_image(data, geometry, settings, most_samples=_MOST_SAMPLES)
    free = [
        "centre",
        "angles",
        "shifts_across",
        "gain",
        *(f"{name}_{n}" for name in ("background", "profile") for n in range(3)),
    ]
    solver.model = Model(geometry).only(
        free + ["shifts_along"] * (data.values.shape[2] >= FEWEST_ROWS)
    )
    for _ in range(_STEPS):
        solver.step(_ITERATIONS)
    return solver


def _patterns(solver: Solver) -> tuple[dict[str, Tensor], float]:
    """How the views change with each departure, and the object's radius in pixels."""
    operator, image = solver.projection.operator, solver.image
    flat, size = operator.geometry, solver.grid.size
    x = (torch.arange(size).to(image) - (size - 1) / 2) * solver.grid.pixel_size / flat.pixel_size
    turn = image.new_tensor(np.deg2rad(flat.angles_deg))[:, None, None]
    views, by_x, by_y = operator(torch.stack([image, image * x, image * -x[:, None]]))
    by_depth = by_y * turn.cos() - by_x * turn.sin()
    u = image.new_tensor(flat.detector_coordinates() / flat.pixel_size)[:, None]
    v = image.new_tensor(solver.data.row_heights())[:, None]
    (along, across), (deep_along, deep_across) = _slopes(views), _slopes(by_depth)
    patterns = {
        "roll": v * across - u * along,
        "scale": u * across + v * along,
        "nod": deep_along,
        "cone": u * deep_across + v * deep_along,
    }
    mass = views.abs()
    return patterns, 2 * float(((mass * u.square()).sum() / mass.sum().clamp(min=1e-30)).sqrt())


def _slopes(views: Tensor) -> tuple[Tensor, Tensor]:
    along = torch.gradient(views, dim=1)[0] if views.shape[1] > 1 else torch.zeros_like(views)
    return along, torch.gradient(views, dim=2)[0]


def _of_each_view(model: Linearisation, pattern: Tensor) -> tuple[float, float]:
    """How many pixels' misfit `pattern` removes from a view, and its RMS amount."""
    residual, pattern = model.system.unexplained(torch.stack([model.residual, pattern]), 0)
    weights = model.system.weights
    pull, stiffness = ((weights * pattern * one).sum((1, 2)) for one in (residual, pattern))
    amounts = pull / stiffness.clamp(min=1e-30)
    pixels = (amounts * pull).mean() / mean_square(residual, weights).clamp(min=1e-30)
    return float(pixels), float(amounts.square().mean().sqrt())


def _of_all_views(model: Linearisation, pattern: Tensor, nod: Tensor) -> tuple[float, float]:
    """The share of the squared misfit that `pattern` removes, and its amount.

    An image imitates much of it. A common `nod` stands for a source that faces another row.
    """
    left = model.system.unexplained(torch.stack([model.residual, pattern, nod]), _ITERATIONS)
    left = (left * model.system.weights.sqrt()).flatten(1).double()
    products = (left @ left.T).cpu().numpy()
    amounts = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-9)[0]
    gain = amounts @ products[1:, 0] - products[2, 0] ** 2 / max(products[2, 2], 1e-30)
    return float(gain / max(products[0, 0], 1e-30)), float(abs(amounts[0]))
