"""One Gauss–Newton system in the image, the geometry and a motion together."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct.motion.flows import Flows
from tomocal.calibration.direct.motion.states import States
from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.solver import Linearisation
from tomocal.model.block import Array
from tomocal.model.motion import Field, pinned, stepped
from tomocal.operators.conjugate import conjugate_gradients
from tomocal.operators.transfers import beside, download

# About this share of what a view shows of a motion is not imitated by the image.
_UNIMITATED = 0.3
# A field and the blocks of each view can cancel, but only to first order. This share of the
# motion's own curvature keeps a step from relying on that.
_DAMPING = 0.1
_POWER_STEPS = 5


@dataclass(frozen=True, eq=False)
class MotionSystem:
    """The blocks are eliminated, and conjugate gradients find the image, the waves and the courses.

    `planes` are the views' derivatives in each field's course. A measurement has that `variance`.
    """

    linear: Linearisation
    states: States
    flows: Flows
    fields: list[Field]
    planes: Tensor
    variance: float

    def settled(self, iterations: int) -> Tensor:
        """The change of the image alone."""
        system, rough = self.linear.system, self.states.rough

        def apply(change: Tensor) -> list[Tensor]:
            seen = rough.transposed(system.weights * rough(change[None]))[0]
            return [seen + system.prior.curvature(change)]

        right = self.states.transposed(system.weights * self.linear.residual)[0]
        right -= system.prior.slope
        return conjugate_gradients(apply, right, iterations, system.preconditioner())[0]

    def solve(self, iterations: int) -> tuple[Tensor, Array, Array, Tensor]:
        """The changes of the image, of each field's waves, of each course, and of the blocks."""
        linear, system, planes = self.linear, self.linear.system, self.planes
        weights, of_image, count = system.weights, system.preconditioner(), len(self.fields)
        shapes = system.prior.slope.shape, (count, 3, self.flows.count), planes.shape[:2]
        now = [
            self._each(name, shape) for name, shape in (("waves", shapes[1]), ("course", shapes[2]))
        ]
        of_waves = beside(
            weights, self.variance / self._each("wave_prior", (count, 1, self.flows.count))
        )
        of_courses = self.variance / self._each("course_prior", shapes[2])

        def split(vector: Tensor) -> list[Tensor]:
            parts = vector.split([math.prod(shape) for shape in shapes])
            return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

        def joined(*parts: Tensor) -> Tensor:
            return torch.cat([part.flatten() for part in parts])

        def forces(states: States, weighted: Tensor) -> Tensor:
            back = states.transposed(weighted, 1 + count)
            return joined(back[0], self.flows.transposed(back[1:]), (planes * weighted).sum((2, 3)))

        def apply(vector: Tensor) -> list[Tensor]:
            change, waves, courses = split(vector)
            effect = self.states.rough(torch.cat([change[None], self.flows(waves)]))
            left, response = self._beyond_blocks(
                effect + (courses[..., None, None] * planes).sum(0)
            )
            bent = (waves.flatten(1) @ self._curvature).view_as(waves) if count else waves
            own = (
                system.prior.curvature(change),
                of_waves * waves + _DAMPING * bent,
                self._filtered(courses, of_courses) + _DAMPING * self._bends * courses,
            )
            return [forces(self.states.rough, weights * left) + joined(*own), response]

        def precondition(vector: Tensor) -> Tensor:
            change, waves, courses = split(vector / self.variance)
            own = map(torch.matmul, self._covariances, waves.flatten(1))
            return joined(
                of_image(change) * self.variance,
                *own,
                self._filtered(courses, self._course_variances),
            )

        weighted, elimination = weights * linear.residual, self._elimination
        move = elimination.solve(elimination.correlate(weighted[None]) - linear.pull, -linear.drift)
        waves, courses = (beside(weights, one) for one in now)
        right = forces(self.states, weighted - weights * elimination.effect(move).view_as(weighted))
        right -= joined(system.prior.slope, of_waves * waves, self._filtered(courses, of_courses))
        vector, response = conjugate_gradients(apply, right, iterations, precondition, axes=1)
        change, waves, courses = split(vector)
        new_waves, new_courses = download(waves, courses)
        return change, new_waves, new_courses, (move - response)[0]

    def moved(self, waves: Array, courses: Array) -> list[Field]:
        """The fields after these changes, with the priors and the error bars that then hold."""
        found, each = [], (self._covariances, self._course_variances)
        fields = self._pinned(stepped(self.fields, waves, courses)) if self.fields else []
        for one, covariance, of_course in zip(fields, *each, strict=False):
            own = covariance.unflatten(0, (3, -1)).unflatten(2, (3, -1)).diagonal(dim1=0, dim2=2)
            of_waves, squared = download(own.diagonal(), (own.sum(-1) * self._products).sum())
            one = one.learnt(self.flows.basis, of_waves, of_course)
            found.append(replace(one, field_sd=math.sqrt(max(float(squared), 0))))
        return found

    def next_field(self, size: float, first: Array, is_held: bool) -> tuple[Field, float]:
        """The one that best explains the residual, and the share of its square that it removes.

        That is the top singular pair of the misfit's slope in each view's own displacement, by
        powers from the `first` course. If that `is_held`, only its size changes.
        """
        one, weights = Field.expected(self.flows.basis, size), self.linear.system.weights
        covariance, residual = self._covariance(one), self.linear.residual
        weighted = weights * self._beyond_blocks(residual)[0]
        course = beside(weighted, first)
        for _ in range(1 if is_held else _POWER_STEPS):
            back = self.states.rough.transposed(weighted * (course - course.mean())[:, None, None])
            pull = self.flows.transposed(back[0]).flatten()
            waves = (covariance @ (pull / pull.norm().clamp(min=1e-30))).view(3, -1)
            plane = self._beyond_blocks(self.states.rough(self.flows(waves)[None]))[0]
            slopes, bends = (plane * weighted).sum((1, 2)), (weights * plane.square()).sum((1, 2))
            stiffness = (bends + _UNIMITATED * bends.mean()).clamp(min=1e-30)
            course = (
                course * (course @ slopes) / (course**2 @ stiffness)
                if is_held
                else slopes / stiffness
            )
        removed = (slopes**2 / bends.clamp(min=1e-30)).sum()
        found, amounts, share = download(waves, course, removed / (weights * residual**2).sum())
        return self._pinned([replace(one, waves=found, course=amounts)])[0], float(share)

    def _each(self, name: str, shape: tuple[int, ...]) -> Array:
        return np.reshape([getattr(one, name) for one in self.fields], shape)

    def _filtered(self, courses: Tensor, gains: Array) -> Tensor:
        """Their means go, since the image is the mean position."""
        basis = self.flows.basis
        spectra = basis.to_spectrum(download(courses)[0]) * gains
        spectra[:, 0] = 0
        return beside(courses, basis.to_courses(spectra))

    @property
    def _elimination(self) -> Elimination:
        assert self.linear.system.elimination is not None
        return self.linear.system.elimination

    def _beyond_blocks(self, views: Tensor) -> tuple[Tensor, Tensor]:
        """What the free blocks cannot imitate, and their values in trying."""
        elimination = self._elimination
        step = elimination.solve(elimination.correlate((self.linear.system.weights * views)[None]))
        return views - elimination.effect(step).view_as(views), step

    def _pinned(self, fields: list[Field]) -> list[Field]:
        waves = beside(self._products, np.array([one.waves for one in fields]))
        return pinned(fields, download((waves @ self._products).flatten(1) @ waves.flatten(1).T)[0])

    def _covariance(self, one: Field) -> Tensor:
        """Of its waves."""
        widths = beside(self._curvature, np.tile(one.wave_prior, 3) ** 0.5)
        matrix = self._curvature * (widths * _UNIMITATED / self.variance) * widths[:, None]
        matrix.diagonal().mul_(1 + 1e-4).add_(1)  # Or rounding would make it indefinite.
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix)) * widths * widths[:, None]

    @cached_property
    def _covariances(self) -> list[Tensor]:
        return [self._covariance(one) for one in self.fields]

    @cached_property
    def _bends(self) -> Tensor:
        """The misfit's curvature in each entry of each course."""
        return (self.planes.square() * self.linear.system.weights).sum((2, 3))

    @cached_property
    def _course_variances(self) -> Array:
        """Of each course's spectrum."""
        bends = download(self._bends.mean(1, keepdim=True))[0]
        priors = self._each("course_prior", self.planes.shape[:2])
        return 1 / (_UNIMITATED * bends / self.variance + 1 / priors)

    @cached_property
    def _shares(self) -> Tensor:
        """How much of the most weight the rays through each voxel have."""
        rays = self.linear.system.operator.T(self.linear.system.weights).clamp(min=0)
        return rays / rays.max()

    @cached_property
    def _curvature(self) -> Tensor:
        system = self.linear.system
        return self.flows.curvature(system.symbol * system.weights.mean(), self._shares)

    @cached_property
    def _products(self) -> Tensor:
        """The means over the object of each wave times each other."""
        matter = self.flows.image.abs() * self._shares**2
        return self.flows.products(matter / matter.sum())
