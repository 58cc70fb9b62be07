"""An image by a network that is trained on the scan itself."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct import telling_rows
from tomocal.calibration.result import Imaging, Regularisation
from tomocal.fingerprints import fingerprint
from tomocal.geometry.vectors import slice_count
from tomocal.reconstructors.denoiser import Denoiser, residual_image
from tomocal.reconstructors.regularised import Problem
from tomocal.reconstructors.regularised.primal_dual import PrimalDual, solved
from tomocal.reconstructors.regularised.strength import held_out
from tomocal.workflow.regularised import Windows

_PARTS, _FEWEST_VIEWS = 4, 16
_MOST_SLABS, _MOST_VOXELS = 3, 2**22
_VOXELS_FOR_A_STEP, _FEWEST_STEPS, _MOST_STEPS = 1000, 200, 2000


@dataclass(frozen=True, eq=False, repr=False)
class Learnt:
    """The regularised image, and this `share` of the denoiser's correction."""

    denoiser: Denoiser
    share: float

    def __call__(self, problem: Problem, chosen: Regularisation) -> Tensor:
        solver, pair = _solved(problem, chosen, np.ones(problem.geometry.views, bool))
        image = solver.image.add_(_correction(self.denoiser, pair, chosen), alpha=self.share)
        return image.mul_(problem.noise / problem.grid.pixel_size)

    def __repr__(self) -> str:
        weights = torch.nn.utils.parameters_to_vector(self.denoiser.parameters())
        return f"Learnt({fingerprint(weights.tolist(), self.share)})"


def learnt_imaging(windows: Windows, row: int) -> Imaging:
    """Or the regularised image, if the network does not predict held-out views better."""
    chosen = windows.chosen
    plain = Imaging("regularised", "Too few views are left to train a network.", chosen)
    if windows.calibration.used.sum() < _FEWEST_VIEWS:
        return plain
    slabs = _slabs(windows, row)
    problems = [windows.problem(slab) for slab in slabs]
    examples = []
    for slab, problem in zip(slabs, problems, strict=True):
        first = windows.around(slab).start
        # The part that is never a target holds the views that judge the network.
        for part in (held_out(problem, _PARTS, later) for later in range(1, _PARTS)):
            solver, pair = _solved(problem, chosen, ~part)
            kept = slice(max(0, slab.start - first), slab.stop - first)
            examples.append((pair, residual_image(problem, solver, part), kept))
    denoiser = _trained(examples)
    share, gain = _judged(denoiser, problems, chosen)
    if not share > 0:
        return replace(plain, reason="The network predicts held-out views no better.")
    reason = (
        f"On held-out views it removes errors of {gain:.1%} of the image's RMS that total "
        "variation leaves."
    )
    return Imaging("learnt", reason, chosen, network=Learnt(denoiser, share))


def _slabs(windows: Windows, row: int) -> list[slice]:
    """A few, spread over the object."""
    count, area = slice_count(windows.calibration.geometry), windows.chosen.size**2
    thickness = max(1, min(count, windows.step, _MOST_VOXELS // area))
    most = min(_MOST_SLABS, _MOST_VOXELS // (area * thickness))
    rows = [row]
    if not windows.calibration.geometry.crosses_slices:
        for other in telling_rows(windows.scan.row_signal, windows.calibration.geometry, most + 1):
            if len(rows) < most and min(abs(other - one) for one in rows) >= thickness:
                rows.append(other)
    middles = (windows.nearest(one).start for one in rows)
    firsts = (max(0, min(one - thickness // 2, count - thickness)) for one in middles)
    return [slice(first, first + thickness) for first in firsts]


def _solved(
    problem: Problem, chosen: Regularisation, seen: NDArray[np.bool_]
) -> tuple[PrimalDual, Tensor]:
    solver = solved(problem, chosen.strength, chosen.contrast, seen)
    return solver, torch.stack([solver.image, residual_image(problem, solver, seen)])


def _correction(denoiser: Denoiser, pair: Tensor, chosen: Regularisation) -> Tensor:
    """It makes nothing negative that was not."""
    correction = denoiser.correction(pair)
    return correction if chosen.signed else correction.clamp(min=-pair[0].relu())


def _trained(examples: list[tuple[Tensor, Tensor, slice]]) -> Denoiser:
    # Imported here because Lightning takes seconds to load.
    from tomocal.quiet_trainer import fit_quietly
    from tomocal.training.noise2inverse import Noise2InverseModule

    voxels = sum(target[kept].numel() for _, target, kept in examples) // (_PARTS - 1)
    steps = min(max(voxels // _VOXELS_FOR_A_STEP, _FEWEST_STEPS), _MOST_STEPS)
    with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
        torch.default_generator.manual_seed(0)
        denoiser = Denoiser([pair[:, kept] for pair, _, kept in examples])
    fit_quietly(Noise2InverseModule(denoiser, examples, steps), examples[0][1].device)
    return denoiser.requires_grad_(False)


def _judged(
    denoiser: Denoiser, problems: list[Problem], chosen: Regularisation
) -> tuple[float, float]:
    """The share of the correction that held-out views bear out, and the RMS that it removes."""
    errors, energy = np.zeros(3), 0.0
    for problem in problems:
        hidden = held_out(problem)
        solver, pair = _solved(problem, chosen, ~hidden)
        views, plain = np.flatnonzero(hidden).tolist(), solver.predicted()
        change = problem.operator(_correction(denoiser, pair, chosen)) * problem.noise
        errors += [solver.error(views, plain + share * change) for share in (-1, 0, 1)]
        energy += solver.energy(views)
    slope, curvature = (errors[0] - errors[2]) / 2, (errors[0] + errors[2]) / 2 - errors[1]
    if not min(slope, curvature, energy) > 0:
        return 0.0, 0.0
    share = min(1.0, float(slope / (2 * curvature)))
    return share, math.sqrt(share * (slope - share * curvature) / energy)
