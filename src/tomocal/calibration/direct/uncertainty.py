"""Standard deviations from the Laplace approximation, with the image integrated out."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.nn.functional import avg_pool2d

from tomocal.calibration.direct.parameters import INDEX, Parameters, Table, detector_basis
from tomocal.calibration.direct.settings import K
from tomocal.calibration.direct.solver import Linearisation, Solver
from tomocal.calibration.result import Uncertainty

SAMPLES = 16
_ITERATIONS = 25
_BLOCK = (4, 8)


def table_variances(fine: Solver, coarse: Solver, generator: np.random.Generator) -> Table:
    """The variance if the image were known, plus what the image's own uncertainty adds.

    The first is exact. The second is sampled by solving the Gauss–Newton system for random
    right-hand sides, on `coarse`, which may be the same solver.
    """
    model = fine.linearise()
    assert model.system.elimination is not None
    known = model.system.elimination.variances().cpu().numpy() * fine.noise**2
    coarse_model = model if coarse is fine else coarse.linearise()
    added = _image_share(coarse_model, coarse.image, generator) * coarse.noise**2
    order = np.argsort(fine.parameters.nominal.angles_deg)
    smooth = np.maximum(known, 1e-30) ** 0.5
    added[order] = gaussian_filter1d((added / smooth)[order], 2.0, axis=0) * smooth[order]
    variances = np.zeros_like(fine.table)
    variances[:, fine.parameters.columns] = known * K["known"] * _excess(
        model, fine.noise
    ) + added * K["added"] * _excess(coarse_model, coarse.noise)
    return variances


def _image_share(model: Linearisation, image: Tensor, generator: np.random.Generator) -> Table:
    system, elimination = model.system, model.system.elimination
    assert elimination is not None

    def white(*shape: int) -> Tensor:
        return torch.from_numpy(generator.standard_normal(shape, np.float32)).to(image.device)

    weighted = system.weights.sqrt() * white(SAMPLES, *system.weights.shape)
    pull = model.precision.sqrt() * white(SAMPLES, *model.precision.shape)
    alone = elimination.solve(elimination.correlate(weighted) + pull)
    force = system.prior.random_slope(white(3, SAMPLES, *image.shape))
    _, jointly = system.solve(weighted, force, alone, _ITERATIONS)
    assert jointly is not None
    return (jointly - alone).square().mean(0).cpu().numpy()


def _excess(model: Linearisation, noise: float) -> NDArray[np.float64]:
    """For each plane, how much more the real residual disturbs it than even white noise would.

    Measured residuals are correlated and largest at edges, where the geometry is read.
    """
    weights = model.system.weights
    block = (min(_BLOCK[0], weights.shape[1]), min(_BLOCK[1], weights.shape[2]))
    ratios = []
    for plane in model.planes.values():
        scores = avg_pool2d(plane * weights * model.residual, block, divisor_override=1)
        expected = noise**2 * float((plane.square() * weights).sum())
        ratios.append(float(scores.square().sum()) / max(expected, 1e-30))
    return np.maximum(ratios, 1.0)


def as_uncertainty(parameters: Parameters, variances: Table) -> Uncertainty:
    deviations = np.sqrt(variances)
    columns = detector_basis(parameters.nominal.columns) ** 2 @ variances[0, INDEX["detector_1"] :]
    return Uncertainty(
        angle_sd_deg=deviations[:, INDEX["angle"]],
        shift_u_sd_px=deviations[:, INDEX["shift_u"]],
        shift_v_sd_px=deviations[:, INDEX["shift_v"]],
        column_sd_px=np.sqrt(columns),
        centre_sd_px=float(deviations[0, INDEX["centre"]]),
        axis_tilt_sd_deg=float(deviations[0, INDEX["tilt"]]),
    )
