"""The final image of a direct fit, made by the reconstructor G."""

import itertools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.geometry import ScanGeometry
from tomocal.geometry.coverage import covered_arc_deg, view_widths_deg
from tomocal.operators import NativeOperator, Operator, VolumeOperator, level_rows
from tomocal.reconstructors import Fbp, LeastSquares, Reconstructor

_CLIPPED_BEYOND_RMS = 3.5


def finish(
    image: Tensor,
    projections: Tensor,
    geometry: ScanGeometry,
    reconstructor: Reconstructor,
    mirrors: bool,
) -> Tensor:
    """G on what its own geometry μ would have measured: FBP_μ(A_μ x) + FBP_ν(y − A_ν x).

    A network's image is a better x than the solver's, so it goes round a second time, and with
    `mirrors` its answers to the mirror images of its input are averaged. A user's own G counts
    as a network. One without `refine` gets projections.
    """
    trained = reconstructor.operator
    if geometry == trained.geometry:
        return reconstructor(projections)
    actual: Operator
    if geometry.crosses_slices:
        volume = trained.volume
        actual = VolumeOperator(geometry, volume, volume.slices, volume.middle)
    else:
        projections, geometry = level_rows(projections, geometry)
        actual = NativeOperator(geometry, trained.grid)
    # The residual is mostly noise, which unequal weights for unevenly spread views would amplify.
    widths = view_widths_deg(
        geometry.angles_deg, 360.0 if geometry.fan or geometry.lean_deg else 180.0
    )
    evenly = projections.new_tensor(widths.mean() / widths).view(
        -1, *[1] * (len(geometry.shape) - 1)
    )

    def left_by(estimate: Tensor) -> Tensor:
        residual = projections - actual(estimate)
        # Views that graze an edge sharper than a pixel leave spikes, which would become streaks.
        limit = _CLIPPED_BEYOND_RMS * float(residual.square().mean().sqrt())
        return actual.fbp(evenly * residual.clamp(-limit, limit))

    wedge = covered_arc_deg(geometry.angles_deg, 180.0)[1] < 180

    def through(values: Tensor) -> Tensor:
        return trained.fbp(trained(values))

    def as_trained(estimate: Tensor) -> Tensor:
        left = left_by(estimate)
        if not wedge:
            return through(estimate) + left
        # Other views leave what μ could never have measured, and steps towards the data would
        # heap that up. A pass through μ removes it, and a second one undoes the first's blur.
        return through(estimate + 2 * left - through(left))

    is_linear = isinstance(reconstructor, Fbp | LeastSquares)
    needs_projections = type(reconstructor).refine is Reconstructor.refine
    if needs_projections or (is_linear and (wedge or trained.geometry.crosses_slices)):
        # FBP drops some of what such scans measure, so G gets projections.
        return reconstructor(trained(image + left_by(image)))
    image = reconstructor.refine(as_trained(image))
    if is_linear:
        return image
    fbp = as_trained(image)
    return _mirror_average(fbp, reconstructor) if mirrors else reconstructor.refine(fbp)


def _mirror_average(fbp: Tensor, reconstructor: Reconstructor) -> Tensor:
    """The mean over those symmetries of the square that map the trained views onto themselves."""
    angles = reconstructor.operator.geometry.angles_deg
    flips = [(), (-2, -1), *([(-2,), (-1,)] if _same_views(angles, -angles) else [])]
    turns = [False, *([True] if _same_views(angles, 90 - angles) else [])]
    answers = []
    for axes, turned in itertools.product(flips, turns):
        answer = reconstructor.refine((fbp.mT if turned else fbp).flip(axes)).flip(axes)
        answers.append(answer.mT if turned else answer)
    return torch.stack(answers).mean(0)


def _same_views(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    return np.allclose(np.sort(first % 180), np.sort(second % 180), atol=1e-3)
