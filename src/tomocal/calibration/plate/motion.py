"""The plate's doming and its motion in its own plane, as unknowns of the fit.

In the plate's frame, x runs across the axis, y is the height and z runs along the axis. A field is
the same at every height.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.plate.unknowns import Array
from tomocal.geometry.motion import Motion
from tomocal.model.motion import Field, Waves, motion_of, pinned

# The cosines along x, y and z, over a box this many times as wide as what all views show.
_COUNTS, _ROOM = (7, 1, 7), 1.4
# Features look different from different sides, which pulls more than noise does: most on the
# height, and least along the axis. So these shares of a prior's width are used, along x, y and z.
_TRUSTED = np.array([[0.4], [0.25], [0.6]])


@dataclass(frozen=True, eq=False)
class PlateMotion:
    """Its unknowns are the fields' waves, or else it moves `in_courses`; in widths of their priors.

    Either way the shifts are linear in them. `tilts` are in radians from the plate's normal.
    """

    basis: Waves
    tilts: Array
    used: NDArray[np.bool_]
    fields: tuple[Field, ...] = ()
    in_courses: bool = False

    @classmethod
    def none(
        cls, sides: Array, times: Array, tilts: Array, used: NDArray[np.bool_]
    ) -> "PlateMotion":
        """`sides` are those of what all views show, across and along."""
        box = np.outer([-0.5, 0.5], _ROOM * np.array([sides[0], sides.min(), sides[1]]))
        return cls(Waves(box, _COUNTS, times), tilts, used)

    def shifts(self, across: Array, along: Array) -> Array:
        """(view, [across, along], ...): how much further the canvas shows these places."""
        points = np.stack(np.meshgrid(across, 0.0, along, indexing="ij")).reshape(3, -1)
        moves = motion_of(self.basis, [*self.fields]).in_views(points) - points
        shifts = self._revealed @ np.einsum("dvc,vcp->dvp", self._seen_as, moves)
        return shifts.swapaxes(0, 1).reshape(-1, 2, len(across), len(along))

    def flows(self, places: Array) -> Array:
        """(place, [across, along], view, unknown): the derivatives of those shifts."""
        waves, parts = self._waves_at(places), []
        for one in self.fields:
            if self.in_courses:
                shown = np.einsum("dvc,cp->pdv", self._seen_as, one.waves @ waves.T)
                parts.append(self._revealed @ (shown[..., None] * self._course_steps(one).T))
            else:
                patterns = self._revealed @ (self._seen_as * one.course[:, None])
                part = patterns[..., None] * (waves[:, None] * _widths(one))[:, None, None]
                parts.append(part.reshape(*part.shape[:3], -1))
        return np.concatenate(parts, axis=-1)

    def standardised(self) -> Array:
        return np.ravel(
            [
                self.basis.to_spectrum(one.course) / one.course_prior**0.5 * _is_free(one)
                if self.in_courses
                else one.waves / _widths(one)
                for one in self.fields
            ]
        )

    def moved(self, step: Array) -> "PlateMotion":
        fields = (
            replace(one, course=one.course + own @ self._course_steps(one))
            if self.in_courses
            else replace(one, waves=one.waves + own.reshape(3, -1) * _widths(one))
            for one, own in zip(self.fields, step.reshape(len(self.fields), -1), strict=True)
        )
        return replace(self, fields=tuple(fields))

    def learnt(self, of_waves: Array, of_courses: Array, places: Array) -> "PlateMotion":
        """With the priors and error bars that these covariances of the unknowns call for.

        Sizes are taken over the `places`, (across, along, 1). The errors leave out a field's linear
        part, which the geometry can stand in for.
        """
        waves, count, fields = self._waves_at(places), len(self.fields), []
        values = np.reshape([one.waves @ waves.T for one in self.fields], (count, -1))
        settled = pinned([*self.fields], values @ values.T / len(places))
        by_part = of_waves.reshape(count, 3, -1, count, 3, waves.shape[1])
        own = np.einsum("rcirck->rcik", by_part), of_courses.diagonal().reshape(count, -1)
        for one, covariances, variances in zip(settled, *own, strict=True):
            widths = (waves - places @ np.linalg.pinv(places) @ waves) * one.wave_prior**0.5
            field_sd = math.sqrt((widths @ covariances * widths).sum() / len(places))
            of_each = covariances.diagonal(axis1=1, axis2=2) * one.wave_prior
            one = one.learnt(self.basis, of_each, variances * one.course_prior * _is_free(one))
            fields.append(replace(one, field_sd=field_sd))
        return replace(self, fields=tuple(fields), in_courses=False)

    def of_object(self, turn_deg: float, pitch_deg: float, height: float) -> Motion:
        """For a plate that lies level at an angle of minus `turn_deg`, and at that `height`."""
        motion, turn = motion_of(self.basis, [*self.fields]), math.radians(turn_deg)
        cos, sin = math.cos(turn), math.sin(turn)
        turning = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        return replace(
            motion,
            box=motion.box * [cos, 1, 1] + [height * sin, 0, 0],
            waves=np.einsum("ab,rb...->ra...", turning, motion.waves),
            plane=np.array([-sin, math.tan(math.radians(pitch_deg)), height]) / cos,
        )

    def _course_steps(self, one: Field) -> Array:
        """(unknown, view)."""
        return self.basis.to_courses(np.diag(one.course_prior**0.5 * _is_free(one)))

    def _waves_at(self, places: Array) -> Array:
        across, along = self.basis.along(0, places[:, 0]), self.basis.along(2, places[:, 1])
        return (across[:, :, None] * along[:, None])[:, self.basis.kept[:, 0]]

    @cached_property
    def _seen_as(self) -> Array:
        """([across, along], view, [x, y, z]): how the canvas shows a displacement."""
        found = np.zeros((2, len(self.tilts), 3))
        found[0, :, 0], found[0, :, 1], found[1, :, 2] = 1, np.tan(self.tilts), 1
        return found

    @cached_property
    def _revealed(self) -> Array:
        """([across, along], view, view): removes the shifts that a steady specimen has too.

        Its detail may lie anywhere, at any height. The layers would hold it where they were learnt.
        """
        roots = (np.cos(self.tilts) * self.used)[:, None]
        fits = [one @ np.linalg.pinv(roots * one) * roots.T for one in self._seen_as]
        return np.eye(len(roots)) - np.array(fits)


def _widths(one: Field) -> Array:
    return _TRUSTED * one.wave_prior**0.5


def _is_free(one: Field) -> NDArray[np.bool_]:
    """Which entries of its course's spectrum. The mean and the largest fix its place and size."""
    entries = np.arange(len(one.course))
    return (entries > 0) & (entries != 1 + one.course_prior[1:].argmax())
