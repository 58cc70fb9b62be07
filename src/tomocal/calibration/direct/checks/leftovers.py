"""Structure that a fit leaves in its residual, and the kind of fault that would leave it.

The size of the residual cannot tell a right fit from a wrong one, since sharp edges and beam
hardening leave one too. But parts of a view that lie displaced against the image's projection
mean that something moves which the model holds still.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomocal.calibration.direct.evidence.patches import patches_of
from tomocal.calibration.direct.projection import pixel_places
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.rise import HELICAL
from tomocal.calibration.judge.selection import SIGNIFICANT, Patches
from tomocal.calibration.judge.verdict import Doubt
from tomocal.geometry import Motion, ScanGeometry
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.model.block import Array
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.blocks.views import ANGLES, BLOCKS, NOD, SHIFTS_ACROSS, SHIFTS_ALONG
from tomocal.model.model import Model

# Displacements in the fit's pixels. The image takes up about half of a true one.
_SLIGHT_PX, _GRAVE_PX = 0.06, 0.35
# Hardening and the like let a lens or a cone remove up to 0.3% of the squared misfit.
_TELLING_GAIN = 0.015
# An error of the laminography angle, and a rise in heights of the view that no drift has.
_FAR_DEG, _FAR_RISE = 10.0, 0.5
_ITERATIONS = 20

_HELIX = (
    "The object rises by {:.0%} of the view's height, as in a helical scan. The fit took the "
    "source to circle in one plane, and the volume covers only the middle of the object. Add "
    "`helix` to estimate, or give operator.rise."
)
_SLANT = (
    "The laminography angle comes out at {:.0f}°, far from the stated one. Unless that was wrong, "
    "the detector is not square to the beam: it may lie parallel to the plate, as in circuit-board "
    "scanners. Give operator.slant_deg or that angle, and run again."
)
_CONE = (
    "This looks like a cone-beam scan: detail is magnified on one side of the axis and shrunk on "
    "the other. As a parallel beam it is blurred and distorted. Set operator=cone, with "
    "operator.source_origin, operator.source_detector and operator.pixel_size if you know them. "
    "One row needs them, and operator=fan."
)
_WOBBLE = (
    "The views seem to move in ways that were not fitted: {}. Add {} to estimate. A stack that is "
    "wide and thin then takes long."
)
_LENS = (
    "The views look distorted, as by a lens with barrel or pincushion distortion. That blurs the "
    "image toward its rim. Add `distortion` to estimate, or correct the projections with a "
    "picture of a grid first."
)
_DEFORMS = (
    "The object seems to deform during the scan: parts of a view lie displaced against each other "
    "by {:.2%} of its width (RMS), which the fit does not explain. The image is blurred there."
)
_ROUGH = (
    "The object deforms, but the views show its motion only roughly: the error is about {:.2%} of "
    "their width (RMS). The image may be blurred or bent by twice that."
)


def leftovers(solver: Solver, cheap: Solver, wanted: Model) -> Iterator[Doubt]:
    """The likeliest cause first. `cheap` is the same fit on a level that may be coarser."""
    nominal, found, data = wanted.nominal, solver.geometry, solver.data
    has_rows = data.heights is None and data.values.shape[2] >= FEWEST_ROWS
    if has_rows and covered_arc_deg(nominal.angles_deg, 360.0)[1] == 360:
        course = np.linspace(0, 1, nominal.views)
        rise = abs(np.polyfit(course, found.shift_v_px - nominal.shift_v_px, 1)[0]) / (
            nominal.rows or 1
        )
        if rise > HELICAL:
            yield Doubt("helix", _HELIX.format(rise), slight=not found.fan and rise < _FAR_RISE)
    if abs(found.lean_deg - nominal.lean_deg) > _FAR_DEG:
        yield Doubt("slant", _SLANT.format(abs(found.lean_deg)), slight=not found.fan)
    if not found.fan:
        u, v, (_, _, turned, tilted) = _slopes(cheap)
        # A common tilt stands for a source that faces another row.
        gain, size = _removed(cheap, [u * turned - v * tilted], [tilted])
        if gain > _TELLING_GAIN and size > _SLIGHT_PX / 4:
            yield Doubt("divergent_beam", _CONE, slight=size < _GRAVE_PX / 2)
    if has_rows:
        yield from _displaced(solver, cheap if solver.level.is_volume else solver, wanted)


def rough_motion(motion: Motion | None, nominal: ScanGeometry) -> Iterator[Doubt]:
    """What the geometry or the image imitates of a motion leaves no residual, only an error bar."""
    error = np.mean(motion.rms_sd**2) ** 0.5 / nominal.pixel_size_at_axis if motion else 0.0
    if 2 * error > _GRAVE_PX:
        yield Doubt("deformation", _ROUGH.format(error / nominal.columns), slight=True)


def _wobble(solver: Solver, wanted: Model) -> Iterator[Doubt]:
    if not (unasked := [block for block in BLOCKS if block not in wanted.rays]):
        return
    patches = patches_of(solver, BLOCKS)
    scores = {block: patches.score(block, patches.blocks) for block in unasked}
    # The blur makes neighbouring patches agree, so this takes twice the usual significance.
    moving = [
        block
        for block, score in scores.items()
        if score.significance > 2 * SIGNIFICANT and score.size > _SLIGHT_PX * solver.pixel(block)
    ]
    if moving:
        labels = ", ".join(block.label.lower() for block in moving)
        names = " and ".join(sorted({f"`{block.asked_by[0]}`" for block in moving}))
        yield Doubt("wobble", _WOBBLE.format(labels, names), slight=True)


def _displaced(solver: Solver, cheap: Solver, wanted: Model) -> Iterator[Doubt]:
    slopes = _slopes(solver)
    size = _local_moves_px(solver, *slopes[2][:2])
    if size > _SLIGHT_PX or not solver.geometry.fan:
        u, v, (across, along, _, _) = slopes if cheap is solver else _slopes(cheap)
        outward, squares = u * across + v * along, u**2 + v**2
        about_centre = [squares * across + 2 * u * outward, squares * along + 2 * v * outward]
        gain, bent = _removed(cheap, [squares * outward, *about_centre])
        # Lenses mostly serve parallel beams, and in a cone much else passes for one.
        if gain > _TELLING_GAIN * (6 if solver.geometry.fan else 1) and bent > _SLIGHT_PX:
            bent *= cheap.data.factor / solver.data.factor
            yield Doubt("distortion", _LENS, slight=max(size, bent / 3) < _GRAVE_PX)
    yield from _wobble(solver, wanted)  # Only now, since a lens can pass for one.
    if size > _SLIGHT_PX:
        yield Doubt(
            "deformation",
            _DEFORMS.format(size / solver.data.values.shape[-1]),
            slight=size < _GRAVE_PX,
        )


def displaced_px(solver: Solver) -> float:
    """See `_local_moves_px`."""
    return _local_moves_px(solver, *_slopes(solver)[2][:2])


def _slopes(solver: Solver) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
    """The pixels' places, and the derivatives in both shifts, the angle and the tilt."""
    blocks, data = [SHIFTS_ACROSS, SHIFTS_ALONG, ANGLES, NOD], solver.data
    across, along, *turns = solver.projection.derivatives(solver.image, blocks)[1:]
    u, v = pixel_places(data, solver.projection.operator.geometry)
    return u, v, [across * data.factor, along * data.factor, *turns]


def _removed(
    solver: Solver, patterns: list[Tensor], rivals: Sequence[Tensor] = ()
) -> tuple[float, float]:
    """The share of the squared misfit that `patterns` remove, and the displacement that they make.

    Only what neither the image, the free blocks nor the `rivals` can imitate counts.
    """
    linear = solver.unregularised().linearise()
    weights, parts = linear.system.weights, torch.stack([linear.residual, *rivals, *patterns])
    products = linear.system.unexplained_products(parts, _ITERATIONS)

    def fitted(part: slice) -> Array:
        return np.linalg.lstsq(products[part, part], products[part, 0], 1e-9)[0].astype(float)

    own, others = 1 + len(rivals), slice(1, 1 + len(rivals))
    amounts = fitted(slice(1, None))
    removed = amounts @ products[0, 1:] - fitted(others) @ products[0, others]
    change = torch.tensordot(parts.new_tensor(amounts[len(rivals) :]), parts[own:], 1)
    detail = (weights[..., 1:] * solver.integrals().values.diff() ** 2).sum() + 1e-30
    return removed / (products[0, 0] + 1e-30), math.sqrt((weights * change**2).sum() / detail)


def _local_moves_px(solver: Solver, across: Tensor, along: Tensor) -> float:
    """The RMS displacement of small parts of the views, beyond any rigid motion and beyond chance.

    It is the judge's score test, with each part in the place of a view.
    """
    rigid = solver.model.freeing([block.name for block in BLOCKS])
    linear = replace(solver, model=rigid, widths=rigid.first_widths(), hold_noise=True).linearise()
    rest = linear.system.unexplained(linear.residual[None], 0)[0]
    planes = torch.stack([across, along, rest]) * linear.system.weights.sqrt()
    side = max(2, min(rest.shape[1:]) // 16)
    planes = pad(planes, (0, -rest.shape[2] % (3 * side), 0, -rest.shape[1] % (3 * side)))
    cut = planes.unflatten(3, (-1, 3, side)).unflatten(2, (-1, 3, side))
    products = torch.einsum("avrinckm,bvrinckm->vrcikab", cut[:2], cut).flatten(0, 2).flatten(1, 2)
    sums, shifts = products.double().cpu().numpy(), [SHIFTS_ACROSS, SHIFTS_ALONG]
    parts = Patches(shifts, sums[..., 2], sums[..., :2], np.zeros(2), np.zeros(2), [[], []])
    scores = [parts.score(block, []) for block in shifts]
    return math.hypot(*(one.size for one in scores if one.size**2 > one.variance / 2))
