"""Whether the plate moves, and how: one field after another, while the tiles' shifts show one.

Features look different from different sides, which pulls on a tile slowly over the series. Those
pulls follow any slow course alike, so a motion's course has to stand out from the other slow ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import idct
from scipy.stats import rankdata

from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.plate.motion import PlateMotion
from tomocal.calibration.plate.polish import with_layers
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.shifts import Shifts, covariance, products
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import Array
from tomocal.calibration.result import Decision
from tomocal.model.motion import Field

_FEWEST_VIEWS, _MOST_FIELDS = 16, 2
# In the canvas's pixels: how large a field is expected to be, and the least that is worth a fit.
_USUAL_SIZE, _LEAST_SIZE = 0.3, 0.09
# The other courses are cosines over the tilts, with so many half waves.
_OTHERS = [4, 5, 6]
# A field must explain this many times as much as they do.
_CLEAR = 3.0
# The rounds for a new field's waves, and then for the courses.
_ROUNDS = 2, 1


def with_motion(
    solver: PlateFit, layers: Process | None, times: Array, settings: DirectSettings
) -> Decision:
    """Gives the `solver` a rough motion if it shows one. `layers` are those that it ended with."""
    if not layers or solver.used.sum() < _FEWEST_VIEWS:
        return Decision("motion", False, "It takes more views, a thinner plate, or free shifts.")
    sides = solver.resampler.sides * solver.resampler.pitch
    motion, leads = PlateMotion.none(sides, times, solver.tilts, solver.used), []
    while layers and len(motion.fields) < _MOST_FIELDS:
        one, lead, size = _Residual(solver, layers, motion).next_field()
        if lead < _CLEAR or size < _LEAST_SIZE * solver.resampler.pitch:
            break
        leads.append(lead)
        # Near zero tilt, a view's angle can stand in for a large part of a motion.
        solver.prior = solver.prior.without(["angles"])
        solver.unknowns = solver.unknowns * ~solver.placement.among(["angles"])
        motion = replace(motion, fields=(*motion.fields, one))
        for rounds, in_courses in zip(_ROUNDS, (False, True), strict=True):
            solver.motion = replace(motion, in_courses=in_courses)
            layers = with_layers(solver, settings, rounds)
            motion = solver.motion = learnt_motion(solver)
    if not leads:
        return Decision(
            "motion", False, "What the fit leaves unexplained shows no clear sign of any."
        )
    reason = f"It explains {leads[0]:.0f} times as much as other slow changes of the views do."
    return Decision("motion", True, reason)


def learnt_motion(solver: PlateFit) -> PlateMotion:
    """The solver's motion, with the priors and the error bars that now hold, and its waves free."""
    assert solver.motion
    shifts = Shifts.of(solver)
    own = slice(shifts.prior.basis.shape[1], None)
    both = (replace(solver.motion, in_courses=one) for one in (False, True))
    of_waves, of_courses = (
        covariance(shifts.flows(replace(solver, motion=one)), shifts.tied)[own, own] for one in both
    )
    return solver.motion.learnt(of_waves, of_courses, shifts.middles[shifts.inner])


@dataclass(frozen=True, eq=False)
class _Residual:
    """What a fit with this `motion` leaves, beyond what the geometry could take up."""

    solver: PlateFit
    layers: Process
    motion: PlateMotion

    def next_field(self) -> tuple[Field, float, float]:
        """An empty one with the likeliest course, its lead over other courses, and its shift."""
        ranks, taken = self.motion.tilts.argsort().argsort(), [*self.motion.fields]
        tried = ((one, *self._explained(one)) for one in self._fields(self._usual_courses, taken))
        best, explained, size = max(tried, key=lambda found: found[1])
        others = self._fields(idct(np.eye(len(ranks))[_OTHERS])[:, ranks], [*taken, best])
        return best, explained / np.mean([self._explained(one)[0] for one in others]), size

    @property
    def _usual_courses(self) -> Array:
        """Ice moves fastest at first. The order may be unknown, so the usual ones are tried too."""
        angles, times = self.solver.placement.nominal.angles_deg, self.motion.basis.times
        two_sided = (np.abs(angles) + 360 * later for later in (angles < -0.5, angles > 0.5))
        orders = rankdata([np.abs(angles), *two_sided], axis=1) / len(times)
        return np.exp(-np.vstack([times, orders]))

    def _fields(self, courses: Array, taken: list[Field]) -> Iterator[Field]:
        """Empty ones, with what these `courses` hold beyond the `taken` fields'."""
        basis, views = self.motion.basis, courses.shape[1]
        known = np.array([np.ones(views), *(one.course for one in taken)])
        empty = Field.expected(basis, _USUAL_SIZE * self.solver.resampler.pitch)
        for left in courses - courses @ np.linalg.pinv(known) @ known:
            if left.std() > 1e-6:
                course = left / left.std()
                prior = basis.to_spectrum(course) ** 2 + views / (1 + np.arange(views)) ** 2
                yield replace(empty, course=course, course_prior=prior)

    def _explained(self, one: Field) -> tuple[float, float]:
        """The misfit that its waves would remove, for each that the data determine; their shift."""
        shifts, (rigid, inverse, pulled, rigid_step) = self._shifts, self._rigid
        flows = replace(self.motion, fields=(one,)).flows(shifts.middles)
        links = products(rigid, shifts.tied, flows)
        slope = np.tensordot(pulled[..., 2], flows, 3) + rigid_step @ links
        bend = products(flows, shifts.tied, flows) - links.T @ inverse @ links
        spread = np.linalg.inv(bend + np.eye(len(bend)))
        step = spread @ slope
        moves = flows @ step - rigid @ (inverse @ links @ step)
        return float(step @ slope / (spread * bend).sum()), shifts.apart(moves)

    @cached_property
    def _shifts(self) -> Shifts:
        return Shifts.of(self.solver)

    @cached_property
    def _rigid(self) -> tuple[Array, Array, Array, Array]:
        """The geometry's flows and covariance, the pulls, and its step toward them."""
        shifts, alone = self._shifts, replace(self.solver, motion=None)
        flows, pulled = shifts.flows(alone), shifts.pulls(self.solver, self.layers)
        inverse = covariance(flows, shifts.tied)
        return flows, inverse, pulled, -inverse @ shifts.slope(alone, pulled)
