"""The plate's doming and its motion in its own plane, from where each tile of each view lies.

In the plate's frame, x runs across the axis, y is the height and z runs along the axis.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from tomocal.calibration.judge import motion as judge
from tomocal.calibration.judge.selection import SIGNIFICANT
from tomocal.calibration.plate.parabola import Tiles, pulls, stiffness, unshared
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import OF_THE_SPECIMEN, Array
from tomocal.calibration.result import Decision
from tomocal.geometry.motion import Motion
from tomocal.model.motion import Field, Waves, motion_of, pinned, stepped
from tomocal.operators.transfers import download

# The cosines across and along, over a box this many times as wide as what all views show.
_COUNTS, _ROOM = (6, 1, 6), 1.3
_MOST_FIELDS, _ROUNDS, _STEPS = 2, 4, 6
# So many tiles, of which those count that this share of the views show.
_TILES, _SHOWN = 200, 0.4
_OUTLIER = 2.0
# In the canvas's pixels.
_USUAL_SIZE, _WIDEST = 0.5, 0.7


def with_motion(solver: PlateFit, times: Array) -> tuple[Motion | None, Decision]:
    """Leaves the solver's canvas bent by the motion, if tiles that are held out bear one out."""
    if solver.used.sum() < judge.FEWEST_HIDDEN**2:
        return None, judge.TOO_FEW_VIEWS
    half = _ROOM * solver.resampler.sides * solver.resampler.pitch / 2
    basis = Waves(np.outer([-1, 1], [half[0], half.min(), half[1]]), _COUNTS, times)
    fields, significances = list[Field](), []
    while len(fields) < _MOST_FIELDS:
        shifts = _Shifts.measured(solver, basis, fields)
        if (significance := shifts.gain_of_another()) < SIGNIFICANT:
            break
        significances.append(significance)
        fields = shifts.with_another(shifts.tiles >= 0)
        for done in range(_ROUNDS):
            if done:
                solver.descend(2, learning=done == 1)
                shifts = _Shifts.measured(solver, basis, fields)
                fields = shifts.fitted(fields, shifts.tiles >= 0)
            solver.unknowns = solver.unknowns + shifts.rigid_change(fields)
            bend = partial(_on_canvas, motion_of(basis, fields), solver.tilts)
            solver.resampler = solver.resampler.bent(bend)
    if not fields:
        return None, judge.NO_SIGN
    solver.descend(2)
    reason = f"It predicts held-out parts of the views better, by {significances[0]:.0f} standard errors."
    return motion_of(basis, fields), Decision("motion", True, reason)


def in_object_frame(motion: Motion, turn_deg: float, pitch_deg: float, height: float) -> Motion:
    """For a plate that lies level at an angle of minus `turn_deg`, and at that `height`."""
    cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
    waves = np.einsum("ab,rb...->ra...", [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], motion.waves)
    plane = np.array([-sin, math.tan(math.radians(pitch_deg)), height]) / cos
    box = motion.box * [cos, 1, 1] + [height * sin, 0, 0]
    return replace(motion, box=box, waves=waves, plane=plane)


def _on_canvas(motion: Motion, tilts: Array, across: Array, along: Array) -> Array:
    """(view, [across, along], ...): how much further each view shows these places of the plate."""
    points = np.stack(np.meshgrid(across, 0.0, along, indexing="ij")).reshape(3, -1)
    x, y, z = (motion.in_views(points) - points).swapaxes(0, 1)
    return np.stack([x + y * np.tan(tilts)[:, None], z], 1).reshape(-1, 2, len(across), len(along))


@dataclass(frozen=True, eq=False)
class _Shifts:
    """The likelihood as least squares. Arrays start with (tile, [across, along], mode).

    A mode is a pattern of shifts over the views, which `roots` weigh into `values` of variance 1.
    Those are what the present `fields` and unknowns leave. `rigid` is the values' derivative in
    the prior's standard numbers, which are now `standard`. `waves` are at the tiles' middles.
    """

    solver: PlateFit
    basis: Waves
    fields: list[Field]
    roots: Array
    values: Array
    rigid: Array
    standard: Array
    waves: Array
    tiles: NDArray[np.intp]

    @classmethod
    def measured(cls, solver: PlateFit, basis: Waves, fields: list[Field]) -> "_Shifts":
        canvas, tilts, prior = solver.canvas(), solver.tilts, solver.prior.without(OF_THE_SPECIMEN)
        tiles, process = Tiles.over(canvas, _TILES), Process(solver.texture, tilts, canvas)
        solver.weighed = process.weighed(canvas, solver.weighed, 25, 0.01)
        areas, moments = download(tiles.sums(canvas.insides))[0][..., 2], tiles.moments()[:, 2]
        is_shown = (areas / moments[:, 2:] > 0.5).mean(1) > _SHOWN
        # Two views are tied by the part of a tile that both show.
        links = stiffness(solver.texture, tilts, canvas, Tiles.over(canvas))
        links = links[np.count_nonzero(links, axis=(1, 2, 3)).argmax()] * (1 - np.eye(len(tilts)))
        stiff = links * np.minimum(areas[is_shown, None, :, None], areas[is_shown, None, None])
        stiff -= stiff.sum(3, keepdims=True) * np.eye(len(tilts))
        slopes = unshared(pulls(process, solver.weighed, canvas, tiles)[is_shown], stiff)[..., 2]
        middles = (moments / moments[:, 2:])[is_shown]
        # The detail of each tile has a mean height of its own, which is no motion.
        slides = stiff[:, 0] @ np.tan(tilts)
        shares = slides / (slides @ np.tan(tilts) + 1e-30)[:, None]
        slopes[:, 0] -= shares * (slopes[:, 0] @ np.tan(tilts))[:, None]
        stiff[:, 0] -= shares[:, :, None] * slides[:, None]
        squares, modes = np.linalg.eigh(stiff)
        is_seen = squares > 1e-6 * squares.max()
        roots, modes = np.sqrt(squares * is_seen), modes.swapaxes(2, 3)
        values = -(modes @ slopes[..., None])[..., 0] / np.where(is_seen, roots, np.inf)
        # Strong features make the slow modes scatter more than even detail would, and some tiles.
        order = (np.arange(len(tilts)) + (~is_seen).sum(2, keepdims=True)) % len(tilts)
        values, roots, is_seen = (
            np.take_along_axis(one, order, 2) for one in (values, roots, is_seen)
        )
        modes = np.take_along_axis(modes, order[..., None], 2)
        sums, counts = (uniform_filter1d(one.sum(0), 3) for one in (np.abs(values), 1.0 * is_seen))
        scatter = np.maximum(sums / counts.clip(1), sums.sum() / counts.sum()) * math.sqrt(
            np.pi / 2
        )
        scatter = scatter * np.maximum(np.abs(values / scatter) / _OUTLIER, 1) ** 0.5
        roots = (roots / scatter)[..., None] * modes
        flows = np.einsum(
            "dviu,pi->pdvu", solver.placement.flows(solver.unknowns) @ prior.basis, middles
        )
        across, along = basis.along(0, middles[:, 0]), basis.along(2, middles[:, 1])
        waves = (across[:, :, None] * along[:, None])[:, basis.kept[:, 0]]
        colours = np.indices([len(one) for one in tiles.members]).sum(0).ravel()[is_shown] % 2
        standard = prior.standardised(solver.unknowns)
        return cls(
            solver, basis, fields, roots, values / scatter, roots @ flows, standard, waves, colours
        )

    def gain_of_another(self) -> float:
        """In standard errors. Each colour of a chequerboard of tiles is predicted by the other."""
        gains = np.zeros(len(self.tiles))
        for seen in (self.tiles == 0, self.tiles == 1):
            before, after = (
                np.square(self._left(fields) - self.rigid @ self._standard_change(fields, seen))
                for fields in (self.fields, self.with_another(seen))
            )
            gains[~seen] = (before - after).sum((1, 2))[~seen]
        return float(gains.sum() / (math.sqrt(len(gains)) * gains.std() + 1e-30))

    def with_another(self, seen: NDArray[np.bool_]) -> list[Field]:
        """The order of acquisition may be unknown, so the usual ones are tried as its course."""
        tilts, times = self.solver.tilts, self.basis.times
        first = Field.expected(self.basis, _USUAL_SIZE * self.solver.resampler.pitch)
        tried = []
        for course in (times, np.abs(tilts), np.abs(times - 0.5)):
            course = (course - course.mean()) / course.std()
            red = len(times) / (1 + np.arange(len(times))) ** 2
            new = replace(
                first, course=course, course_prior=self.basis.to_spectrum(course) ** 2 + red
            )
            tried.append(self._step([*self.fields, new], seen))
        return self.fitted(min(tried, key=lambda pair: pair[1])[0], seen)

    def fitted(self, fields: list[Field], seen: NDArray[np.bool_]) -> list[Field]:
        for _ in range(_STEPS):
            fields = self._step(fields, seen)[0]
        return fields

    def rigid_change(self, fields: list[Field]) -> Array:
        """Of the solver's unknowns, to go with `fields`."""
        basis = self.solver.prior.without(OF_THE_SPECIMEN).basis
        return basis @ self._standard_change(fields, self.tiles >= 0)

    def _step(self, fields: list[Field], seen: NDArray[np.bool_]) -> tuple[list[Field], float]:
        """By Gauss–Newton. Also twice the negative logarithm of the posterior that it promises."""
        views, count = len(self.basis.times), self.waves.shape[1]
        to_courses = self.basis.to_courses(np.eye(views))[1:].T
        parts, widths, now = [], [], []
        for one in fields:
            by_field = self.roots[seen] @ (self._seen_as * one.course[:, None])
            by_waves = by_field[..., None] * self.waves[seen, None, None, None]
            by_course = (self.roots * self._shown(one)[:, :, None])[seen] @ to_courses
            parts += [by_waves.reshape(-1, 3 * count), by_course.reshape(-1, views - 1)]
            widths += [np.tile(one.wave_prior, 3) ** 0.5, one.course_prior[1:] ** 0.5]
            now += [one.waves.ravel(), one.course @ to_courses]
        scales, design, left = (
            np.concatenate(widths),
            np.hstack(parts),
            self._left(fields)[seen].ravel(),
        )
        design, rigid, standard = (
            design * scales,
            self.rigid[seen].reshape(len(left), -1),
            np.concatenate(now) / scales,
        )
        inverse, links = self._rigid_inverse(seen), rigid.T @ design
        pull = rigid.T @ left - self.standard
        covariance = np.linalg.inv(
            design.T @ design - links.T @ inverse @ links + np.eye(len(scales))
        )
        slope = design.T @ left - links.T @ inverse @ pull - standard
        step = covariance @ slope
        cost = left @ left + standard @ standard - pull @ inverse @ pull - slope @ step
        changes, variances = (
            one.reshape(len(fields), -1)
            for one in (step * scales, covariance.diagonal() * scales**2)
        )
        moved = stepped(
            fields,
            changes[:, : 3 * count].reshape(-1, 3, count),
            changes[:, 3 * count :] @ to_courses.T,
        )
        waves, found = np.array([one.waves.ravel() for one in moved]), []
        for index, one in enumerate(pinned(moved, waves @ self._products @ waves.T)[: len(fields)]):
            own = slice(start := index * changes.shape[1], start + 3 * count)
            squared = (
                covariance[own, own] * np.outer(scales[own], scales[own]) * self._products
            ).sum()
            of_waves, of_course = np.split(variances[index], [3 * count])
            one = one.learnt(
                self.basis, of_waves.reshape(3, -1), np.r_[one.course_prior[0], of_course]
            )
            one = replace(one, wave_prior=np.minimum(one.wave_prior, self._widest))
            found.append(replace(one, field_sd=math.sqrt(max(squared, 0))))
        return found, float(cost)

    def _left(self, fields: list[Field]) -> Array:
        """The values, had the canvas been bent by these `fields` instead."""
        before, after = (
            sum((self._shown(one) * one.course for one in some), np.zeros(self.values.shape))
            for some in (self.fields, fields)
        )
        return self.values - (self.roots @ (after - before)[..., None])[..., 0]

    def _shown(self, one: Field) -> Array:
        """(tile, [across, along], view)."""
        return np.einsum("dvc,cp->pdv", self._seen_as, one.waves @ self.waves.T)

    def _standard_change(self, fields: list[Field], seen: NDArray[np.bool_]) -> Array:
        pull = np.tensordot(self._left(fields)[seen], self.rigid[seen], 3) - self.standard
        return self._rigid_inverse(seen) @ pull

    def _rigid_inverse(self, seen: NDArray[np.bool_]) -> Array:
        if (key := seen.tobytes()) not in self._inverses:
            rigid = self.rigid[seen].reshape(-1, len(self.standard))
            self._inverses[key] = np.linalg.inv(rigid.T @ rigid + np.eye(len(self.standard)))
        return self._inverses[key]

    @cached_property
    def _widest(self) -> Array:
        """Neighbouring tiles share their errors, which a prior that is free to grow would follow."""
        return Field.expected(self.basis, _WIDEST * self.solver.resampler.pitch).wave_prior

    @cached_property
    def _inverses(self) -> dict[bytes, Array]:
        return {}

    @cached_property
    def _seen_as(self) -> Array:
        """([across, along], view, [x, y, z]): how the canvas shows a displacement."""
        found = np.zeros((2, len(self.basis.times), 3))
        found[0, :, 0], found[0, :, 1], found[1, :, 2] = 1, np.tan(self.solver.tilts), 1
        return found

    @cached_property
    def _products(self) -> Array:
        """The means of each wave times each other, over the tiles as far as the views show them."""
        weights = np.square(self.roots).sum((1, 2, 3))
        return block_diag(*[(self.waves.T * weights) @ self.waves / weights.sum()] * 3)
