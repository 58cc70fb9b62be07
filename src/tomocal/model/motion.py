"""The unknowns of a motion: a few smooth fields, each with its course, and their priors.

Both priors are diagonal in cosines, over space and over the order of acquisition.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct

from tomocal.geometry.motion import Motion, cosines
from tomocal.model.block import Array

# The lengths over which a field may vary, as shares of the widest half wave; and its first.
_LENGTHS, _USUAL_LENGTH, _SMOOTHNESS = np.geomspace(0.05, 2, 24), 0.25, 4
_FLOOR = 1e-8
# A course's spectrum is pooled over this share of each frequency, and keeps this share for jumps.
_POOLED, _JUMPS = 0.2, 1e-3


@dataclass(frozen=True, eq=False)
class Waves:
    """The cosines over a `box` that a field may hold, at most `counts` along x, y and z.

    `times` are the views'.
    """

    box: Array
    counts: tuple[int, ...]
    times: Array

    @cached_property
    def kept(self) -> NDArray[np.bool_]:
        """The finest along one axis are not combined with the finest along another."""
        shares = np.indices(self.counts) / np.reshape(self.counts, (3, 1, 1, 1))
        return np.square(shares).sum(0) < 1

    def along(self, axis: int, places: Array) -> Array:
        """(place, wave)."""
        low, high = self.box[:, axis]
        return cosines((places - low) / (high - low), self.counts[axis])

    def spectra(self, lengths: Array) -> Array:
        """(length, wave): the variances of a Matérn field whose RMS is about 1."""
        numbers, sides = np.argwhere(self.kept), np.ptp(self.box, axis=0)
        squares = np.square(np.pi * numbers / sides * np.median(sides)).sum(1)
        shapes = (1 + np.outer(lengths**2, squares) / (2 * _SMOOTHNESS)) ** -_SMOOTHNESS + _FLOOR
        return shapes / shapes.sum(1, keepdims=True) * 2.0 ** np.count_nonzero(numbers, axis=1)

    def to_spectrum(self, courses: Array) -> Array:
        """Along the last axis."""
        return dct(courses[..., self._order], norm="ortho")

    def to_courses(self, spectrum: Array) -> Array:
        return idct(spectrum, norm="ortho")[..., np.argsort(self._order)]

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(self.times, kind="stable")


@dataclass(frozen=True, eq=False)
class Field:
    """`waves` are ([x, y, z], wave). The `course` has a mean of 0 and an RMS of 1.

    `size` is the field's RMS over the object, and the priors are the variances of each wave and of
    each entry of the course's spectrum.
    """

    waves: Array
    course: Array
    size: float
    wave_prior: Array
    course_prior: Array
    field_sd: float = 0.0
    course_sd: float = 0.0

    @classmethod
    def expected(cls, basis: Waves, size: float) -> "Field":
        """None at all, with room for any course."""
        prior = size**2 * basis.spectra(np.array([_USUAL_LENGTH]))[0]
        return cls(np.zeros((3, len(prior))), 0 * basis.times, size, prior, 1 + 0 * basis.times)

    def learnt(self, basis: Waves, wave_variances: Array, course_variances: Array) -> "Field":
        """With the priors that its posterior calls for, by MacKay's update."""
        determined = (1 - wave_variances / self.wave_prior).clip(0).sum(0)
        shapes, count = basis.spectra(_LENGTHS), determined.sum() + 1
        scales = (np.square(self.waves).sum(0) / shapes).sum(1) / count + 1e-30
        best = np.argmin(count * np.log(scales) + np.log(shapes) @ determined)
        spectrum = basis.to_spectrum(self.course)
        determined = (1 - course_variances / self.course_prior).clip(0.05)
        floor = _JUMPS * len(spectrum) / (1 + np.arange(len(spectrum))) ** 2
        return replace(
            self,
            wave_prior=scales[best] * shapes[best],
            course_prior=_pooled(spectrum**2) / _pooled(determined) + floor,
            course_sd=math.sqrt(course_variances[1:].mean()),
        )


def _pooled(values: Array) -> Array:
    """Sums over neighbouring frequencies."""
    places, sums = np.arange(len(values)), np.r_[0, np.cumsum(values)]
    reach = 1 + (_POOLED * places).astype(int)
    return (sums[(places + reach + 1).clip(max=len(values))] - sums[(places - reach).clip(0)]).clip(
        0
    )


def stepped(fields: list[Field], waves: Array, courses: Array) -> list[Field]:
    """Twice as many, whose sum has both changes but not their product, which no step foresees."""
    changed = [replace(one, waves=one.waves + own) for one, own in zip(fields, waves, strict=True)]
    return changed + [replace(one, course=own) for one, own in zip(fields, courses, strict=True)]


def pinned(fields: list[Field], products: Array) -> list[Field]:
    """The same motion about its mean position, in orthogonal courses and fields, the largest first.

    `products` are the means over the object of each field times each other.
    """
    courses = np.array([one.course - one.course.mean() for one in fields]).T
    courses, mixing = np.linalg.qr(courses / math.sqrt(len(courses)))
    squares, turn = (one[..., ::-1] for one in np.linalg.eigh(mixing @ products @ mixing.T))
    turn = turn * np.copysign(1, (turn.T @ mixing).diagonal())
    waves = np.tensordot(turn.T @ mixing, [one.waves for one in fields], 1)
    new = zip(
        waves, (courses @ turn).T * math.sqrt(len(courses)), squares.clip(0) ** 0.5, strict=True
    )
    return [
        replace(one, waves=own, course=course, size=float(size))
        for one, (own, course, size) in zip(fields, new, strict=True)
    ]


def motion_of(basis: Waves, fields: list[Field]) -> Motion:
    waves = np.zeros((len(fields), 3, *basis.counts))
    waves[..., basis.kept] = [one.waves for one in fields]
    courses, (sizes, field_sd, course_sd) = (
        np.array([one.course for one in fields]).T,
        np.array([(one.size, one.field_sd, one.course_sd) for one in fields]).T,
    )
    plain = Motion.of(basis.box, waves, courses, basis.times, sizes)
    return replace(plain, field_sd=field_sd, course_sd=course_sd + 0 * courses)
