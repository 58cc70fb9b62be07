"""Standard deviations from the Laplace approximation, with the image integrated out."""

from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from tomocal.calibration.direct.model.parameters import INDEX, Parameters, Table, detector_basis
from tomocal.calibration.direct.solve.solver import Linearisation, Solver
from tomocal.calibration.result import Uncertainty

_ITERATIONS = 25
# The prior shapes the image, but is too crude to vouch for the geometry.
_TRUSTED_SMOOTHING = 0.2
# The Laplace approximation takes the image's noise for detail. These factors on its two parts bring
# the coverage of 95% intervals to 95% on simulated scans of validation slices.
_KNOWN_INFLATION, _ADDED_INFLATION = 1.1, 2.5


def table_variances(
    fine: Solver, coarse: Solver, samples: int, generator: np.random.Generator
) -> Table:
    """The variance if the image were known, plus what the image's own uncertainty adds.

    The first is exact. The second is sampled by solving the Gauss–Newton system for random
    right-hand sides, on `coarse`.
    """
    model = fine.linearise()
    assert model.system.elimination is not None
    known = fine.spread(model.system.elimination.variances())
    smoothing = coarse.settings.smoothing * _TRUSTED_SMOOTHING
    coarse = replace(
        coarse, settings=replace(coarse.settings, smoothing=smoothing, nonnegative=False)
    )
    added = coarse.spread(_image_share(coarse.linearise(), coarse.image, samples, generator))
    # Neighbouring views share their uncertainty, so averaging over them steadies the sample.
    order = np.argsort(fine.parameters.nominal.angles_deg)
    shape = np.maximum(known, 1e-30) ** 0.5
    added[order] = gaussian_filter1d((added / shape)[order], 2.0, axis=0) * shape[order]
    return known * _KNOWN_INFLATION + added * _ADDED_INFLATION


def _image_share(
    model: Linearisation, image: Tensor, samples: int, generator: np.random.Generator
) -> Tensor:
    system, elimination = model.system, model.system.elimination
    assert elimination is not None

    def white(*shape: int) -> Tensor:
        return torch.from_numpy(generator.standard_normal(shape, np.float32)).to(image.device)

    weighted = system.weights.sqrt() * white(samples, *system.weights.shape)
    pull = model.precision.sqrt() * white(samples, *model.precision.shape)
    alone = elimination.solve(elimination.correlate(weighted) + pull)
    force = system.prior.random_slope(white(3, samples, *image.shape))
    _, jointly = system.solve(weighted, force, alone, _ITERATIONS)
    assert jointly is not None
    return (jointly - alone).square().mean(0)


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
