"""The projections of a moving object, a group of like views at a time."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tomocal.geometry.motion import Motion, alike_views
from tomocal.operators import VolumeOperator
from tomocal.operators.transfers import beside
from tomocal.operators.volume.deformation import Deformations

# Views share a deformed volume within this RMS, in voxels. The fit takes the rest to first order.
# Only the slope has to be that exact, and not the curvature.
_ALIKE, _ROUGHLY = 0.12, 0.35
# Even the faintest field is told apart at a few amounts, or nothing would depend on it.
_FAINTEST = 2.0


class States:
    """`motion` is the given one, with each course at its mean over each group."""

    def __init__(
        self, rigid: VolumeOperator, motion: Motion | None, like: Tensor, alike: float = _ALIKE
    ) -> None:
        self._rigid, self._like, self._states, self.motion = rigid, like, [], motion
        if motion is None:
            return
        voxel, courses = rigid.grid.pixel_size, motion.courses.copy()
        seen = replace(motion, sizes=motion.sizes.clip(_FAINTEST * alike * voxel))
        groups = alike_views(seen, alike * voxel)
        for views in groups:
            courses[views] = courses[views].mean(0)
        self.motion = replace(motion, courses=courses)
        deformations = Deformations(self.motion, rigid.grid, rigid.heights, groups).into_views()
        for views, deformation in zip(groups, deformations, strict=True):
            amounts = beside(like, np.r_[1, courses[views[0]]])
            operator = rigid.with_geometry(rigid.geometry.select_views(views))
            self._states.append((beside(like, views, torch.long), amounts, deformation, operator))

    @cached_property
    def rough(self) -> "States":
        """In fewer groups."""
        return States(self._rigid, self.motion, self._like, _ROUGHLY)

    def __call__(self, volumes: Tensor) -> Tensor:
        """The views of the first volume plus each other one times its field's course."""
        if not self._states:
            return self._rigid(volumes[0])
        found = volumes.new_empty(self._rigid.geometry.shape)
        for views, amounts, deformation, operator in self._states:
            mixed = torch.tensordot(amounts[: len(volumes)], volumes, 1)
            found.index_copy_(0, views, operator(deformation(mixed)))
        return found

    def transposed(self, values: Tensor, count: int = 1) -> Tensor:
        """For `count` volumes."""
        if not self._states:
            return self._rigid.T(values[None])
        total = values.new_zeros(count, *self._rigid.image_shape)
        for views, amounts, deformation, operator in self._states:
            back = deformation.transposed(operator.T(values.index_select(0, views)))
            total.addcmul_(amounts[:count, None, None, None], back)
        return total
