"""How a volume's projections change as their rays move."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.scan import PER_VIEW
from tomocal.operators.transfers import at_once, beside
from tomocal.operators.volume.facets import Facets

Array = NDArray[np.float64]

FIELDS = (*PER_VIEW, "centre_px", "axis_tilt_deg", "lean_deg", "source_detector")
_STEP = 1e-4
_PIXELS_AT_ONCE = 1 << 18


def nudged(geometry: ScanGeometry, field: str) -> tuple[ScanGeometry, ScanGeometry, float]:
    """With `field` a little lower and higher, and the difference between them."""
    if field not in FIELDS:
        raise InputError(f"There is no derivative in {field!r}. Choose from: {', '.join(FIELDS)}.")
    if field != "source_detector":
        low, high = (
            replace(geometry, **{field: getattr(geometry, field) + s}) for s in (-_STEP, _STEP)
        )
        return low, high, 2 * _STEP
    if not (cone := geometry.fan):
        raise InputError("A parallel beam has no source_detector.")
    low, high = (replace(geometry, fan=cone.scaled(1 + s)) for s in (-_STEP, _STEP))
    return low, high, 2 * _STEP * cone.source_detector


def along_changes(planes: Tensor, facets: list[Facets], rays: Array, changes: Array) -> Tensor:
    """The derivative along each of the `changes` of the `rays`; (change, view, row, column).

    `planes` holds the projections, their slopes in the sheets' b and a, and those of their moment.
    """
    _, views, rows, columns = planes.shape
    axes, sheets = np.empty((views, columns), np.int64), np.empty((views, 2, columns))
    for some in facets:
        for (view, first, stop), shear in zip(some.spans, some.shears, strict=True):
            axes[view, first:stop], sheets[view, :, first:stop] = some.axis, shear[:2, None]
    orders = np.array([[1, 2, 0], [0, 2, 1], [0, 1, 2]])[axes].swapaxes(1, 2)
    across = np.stack([facets[0].columns, np.zeros(columns), np.ones(columns)])
    heights = torch.arange(rows, device=planes.device)[:, None]

    def by_column(lines: Array, part: slice) -> Tensor:
        """([at row 0, per row], [point, direction], [b, a, plane], view, 1, column)."""
        terms = np.stack(np.broadcast_arrays(lines[part] @ across, lines[part, ..., 1:2]))
        terms = np.take_along_axis(terms, orders[None, part, None], axis=3)
        return beside(planes, np.ascontiguousarray(np.moveaxis(terms, 1, 3)[..., None, :]))

    found = planes.new_zeros(len(changes), views, rows, columns)
    step = max(1, at_once(_PIXELS_AT_ONCE, planes) // (rows * columns))
    for part in (slice(first, first + step) for first in range(0, views, step)):
        first_rays, climb = by_column(rays, part)
        points, directions = first_rays + climb * heights
        plane, growth = beside(planes, sheets[part, :, None]).unbind(1)
        forces = _by_ray(planes[:, part], plane - points[2], growth, directions).flatten(0, 1)
        for change, out in zip(changes, found[:, part], strict=True):
            at_first, per_row = by_column(change, part).flatten(1, 2)
            for force, move in zip(forces, per_row, strict=True):
                out.addcmul_(force, move)
            out.mul_(heights)
            for force, move in zip(forces, at_first, strict=True):
                out.addcmul_(force, move)
    return found


def _by_ray(planes: Tensor, ahead: Tensor, growth: Tensor, directions: Tensor) -> Tensor:
    """([point, direction], [b, a, plane], ...): the derivative in each ray's own numbers.

    The sheet lies `ahead` planes from the ray's point.
    """
    values, gradient, moment = planes[0], planes[1:3], planes[3:]
    slopes = directions[:2] / directions[2]
    by_place = gradient - growth * moment
    by_length = slopes * (values / (1 + slopes.square().sum(0)))
    in_plane = torch.stack([by_place, (moment + by_length + ahead * by_place) / directions[2]])
    # Moving a ray along itself changes nothing.
    return torch.cat([in_plane, -(in_plane * slopes).sum(1, keepdim=True)], dim=1)
