"""What the corrections would have been with other noise, or from other parts of the data."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from tomocal.calibration.direct.data.fringes import GRAIN_PX
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.judge.replicates import IMAGE_INFLATION, Replicates
from tomocal.calibration.judge.selection import FINEST_PX
from tomocal.model.block import Array
from tomocal.model.model import Table
from tomocal.operators.transfers import download

_ITERATIONS = 18
# The prior shapes the image, but is too crude to vouch for the geometry.
_TRUSTED_SMOOTHING = 0.2
_ZONES, _BANDS, _ARCS, _HALVINGS = 4, 3, 4, 32


class Replicator:
    """The fit's linear response to changes of its data and its priors."""

    def __init__(self, solver: Solver, generator: np.random.Generator) -> None:
        self._generator, actual = generator, replace(solver).linearise()
        self._residual, self._force = actual.residual, -actual.system.prior.slope
        smoothing = solver.settings.smoothing * _TRUSTED_SMOOTHING
        settings = replace(solver.settings, smoothing=smoothing, nonnegative=False)
        self._solver = replace(solver, settings=settings)
        self._linear = self._solver.linearise()

    def sampled(self, samples: int) -> Replicates:
        """As tables, for the blocks of each view."""
        solver, linear, system = self._solver, self._linear, self._linear.system

        def tables(steps: Tensor, scale: Array | float = 1.0) -> Array:
            whole = np.zeros((len(steps), *solver.table.shape))
            whole[..., solver.model.columns()] = steps.cpu().numpy()
            return whole * scale

        draws = self._white(samples, *linear.precision.shape)
        posterior = system.respond(
            system.weights.sqrt() * self._noise(samples),
            system.prior.random_slope(
                self._white(system.prior.axes + 1, samples, *solver.image.shape)
            ),
            linear.precision.sqrt() * draws,
            _ITERATIONS,
        )[1]
        halves = system.weights * self._halved(samples)
        return Replicates(
            tables(posterior, solver.noise * np.sqrt(solver.excess)),
            tables(draws, solver.widths),
            tables(system.respond(halves, 0.0, 0.0, _ITERATIONS)[1]),
            tables(system.respond(0 * halves[:1], self._force, 0.0, _ITERATIONS)[1]),
        )

    def shared(self) -> tuple[Array, Array]:
        """Of the shared blocks of the rays: their variances, and the Laplace covariance.

        The response to a unit pull on a block says how every datum bears on it, so none of this
        needs a solve for each sample.
        """
        solver, system = self._solver, self._linear.system
        blocks = [block for block in solver.model.rays if not block.per_view]
        own = [solver.model.moving.index(block) for block in blocks]
        pulls = self._linear.precision.new_zeros(len(own), *self._linear.precision.shape)
        pulls[range(len(own)), 0, own] = 1
        blank = self._residual.new_zeros(len(own), *self._residual.shape)
        images, steps = system.respond(blank, 0.0, pulls, _ITERATIONS)
        influence = (system.weights * system.effect(images, steps)).flatten(1)
        disagreement = torch.cat(
            [self._halved(1).flatten(1) @ influence.T for _ in range(_HALVINGS)]
        )
        bias, squares, covariance = download(
            images.flatten(1) @ self._force.flatten(),
            disagreement.square().mean(0),
            steps[:, 0, own],
        )
        covariance *= solver.noise**2
        excess = solver.excess[solver.model.columns(blocks)]
        # The halves disagree by their noise too, so the two do not add up.
        scatter = np.maximum(IMAGE_INFLATION * excess * covariance.diagonal(), squares)
        # Inexact interpolation biases a block the more, the better an image imitates it.
        assert system.elimination is not None
        alone = system.elimination.variances()[0, own].cpu().numpy() * solver.noise**2
        inflation = covariance.diagonal() / alone
        pixels = [solver.pixel(block) / solver.data.factor for block in blocks]
        inexact = FINEST_PX * (1 - inflation**-0.5) ** 2 * pixels
        # So few iterations then find less of the prior's pull, too. Simulations set the powers.
        powers = np.array([0.75 if block.imitable else 0.25 for block in blocks])
        return scatter + (inflation**powers * bias) ** 2 + inexact**2, covariance

    def following(self, changes: Table) -> Array:
        """How the shared blocks of the rays move if those of each view are held at `changes`."""
        solver, linear = self._solver, self._linear
        own = [block.name for block in solver.model.rays if block.per_view]
        steps = linear.pull.new_tensor(changes[:, solver.model.columns()])
        assert linear.system.elimination is not None
        pushed = linear.system.elimination.effect(steps[None]).view_as(self._residual[None])
        held = replace(solver, model=solver.model.without(own))
        system = held.linearise().system
        moves = system.respond(-system.weights * pushed, 0.0, 0.0, _ITERATIONS)[1][0, 0]
        return moves.cpu().numpy()[[held.model.moving.index(one) for one in held.model.rays]]

    def _white(self, *shape: int) -> Tensor:
        draws = self._generator.standard_normal(shape, np.float32)
        return torch.from_numpy(draws).to(self._residual.device)

    def _noise(self, samples: int) -> Tensor:
        """Of unit size, plus what a low-pass filter has spread over neighbours."""
        data, white = self._solver.data, self._white(samples, *self._residual.shape)
        if not data.grain or not (reach := int(GRAIN_PX / data.factor / 2)):
            return white
        spread = avg_pool1d(self._white(*white.shape).flatten(0, 1), 2 * reach + 1, 1, reach)
        share = min(1, data.grain / self._solver.noise)
        return white + spread.view_as(white) * (2 * reach + 1) ** 0.5 * share

    def _halved(self, samples: int) -> Tensor:
        """The residual with a random sign on each part, whose fit is the two halves' difference.

        Neighbouring pixels share the model's errors. Zones across the object, bands of rows, arcs
        of views, and coarse and fine detail share far fewer.
        """
        residual, (zones, coarse) = self._residual, self._parts
        views, slices, columns = residual.shape
        rank = self._solver.model.nominal.angles_deg.argsort(kind="stable").argsort()
        # Each sample cuts the views elsewhere, so that no view stays on a seam.
        arcs = (rank * _ARCS / views + self._generator.random((samples, 1))).astype(int)
        bands = np.arange(slices) * min(_BANDS, slices) // slices
        by_part = self._generator.choice([-1.0, 1.0], (2, samples, _ARCS + 1, _BANDS, _ZONES))
        signs = residual.new_tensor(by_part[:, np.arange(samples)[:, None], arcs][:, :, :, bands])
        signs = signs.gather(-1, zones[:, None].expand(2, samples, views, slices, columns))
        return signs[0] * coarse + signs[1] * (residual - coarse)

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        """Each column's zone in each view, and the residual's coarse detail."""
        mass = self._solver.integrals().values.abs().mean(1).cumsum(-1)
        zones = (_ZONES * mass / mass[:, -1:].clamp(min=1e-30)).long().clamp(max=_ZONES - 1)
        reach = max(1, self._solver.grid.size // 24)
        return zones, avg_pool1d(self._residual, 2 * reach + 1, 1, reach, count_include_pad=False)
