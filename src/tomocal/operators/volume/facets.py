"""A scan's rays in the form that the shear-warp factorisation walks them.

A facet is a run of one view's columns whose rays cross the same stack of the volume's planes most
squarely. They are traced through a lattice on one such plane, the sheet, and so meet every other
plane in a scaled and shifted lattice. Summing the planes onto the sheet is Joseph's method, but
separable, whatever the view's pose. One cubic warp then takes the sheet to the detector
(Lacroute and Levoy, 1994).

Lengths are voxels. A plane's axes, b and a, are the volume's other two in their order.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.errors import InputError
from tomocal.operators.transfers import upload

Array = NDArray[np.float64]
Integers = NDArray[np.int64]

# Planes nearer the source than this share of the sheet's distance are left out.
LEAST_SCALE = 0.1
_STEEPEST_SLOPE = 4.0
# A view is cut only where another stack of planes suits its rays this much better.
_LOYALTY = 1.2
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class FacetTables(NamedTuple):
    """Some `Facets` on a device, in floating point."""

    columns: Tensor
    spans: Tensor
    warps: Tensor
    shears: Tensor
    shapes: Tensor
    reaches: Tensor


@dataclass(frozen=True, eq=False)
class Facets:
    """Those that cross the planes along one `axis` of the volume."""

    axis: int
    columns: Array
    """Where each of the detector's columns lies."""
    spans: Integers
    """(facet, 3): the view, its first column, and one past its last."""
    warps: Array
    """(facet, 3, 3): from a pixel's (column, row, 1) to its place on the sheet, (b·w, a·w, w)."""
    shears: Array
    """(facet, 6): the sheet's plane; by how much the lattice grows from plane to plane; and in
    (b, a) the place and the slope of the ray through the sheet's first point."""
    shapes: Integers
    """(facet, 2): the sheet's size."""
    planes: int
    _copies: dict[tuple[torch.device, torch.dtype], list[Tensor]] = field(default_factory=dict)

    def chunks(
        self, views: Tensor, most: int
    ) -> Iterator[tuple[FacetTables, tuple[int, int, int]]]:
        """As many facets at a time as have that `most` values, and the shape of their sheets."""
        if (key := (views.device, views.dtype)) not in self._copies:
            tables = self.spans, self.warps, self.shears, self.shapes, self._reaches()
            self._copies[key] = upload(views, self.columns, *tables)
        columns, *own = self._copies[key]
        step = max(1, most // max(self.shapes.max(0).prod(), views.shape[-2] * views.shape[-1]))
        for some in (slice(first, first + step) for first in range(0, len(self.spans), step)):
            height, width = self.shapes[some].max(0).clip(4).tolist()
            shape = len(self.shapes[some]), height, width
            yield FacetTables(columns, *(table[some] for table in own)), shape

    def _reaches(self) -> Integers:
        """(facet, 2): the first plane that is far enough from the source, and one past the last."""
        sheets, growth = self.shears.T[:2, :, None]
        is_seen = 1 + growth * (np.arange(self.planes) - sheets) >= LEAST_SCALE
        return np.cumsum([is_seen.argmax(1), is_seen.sum(1)], axis=0).T


def facets_of(facets: list[Facets], views: NDArray[np.intp]) -> Iterator[Facets]:
    """Only those of some `views`."""
    for some in facets:
        if (own := np.isin(some.spans[:, 0], views)).any():
            tables = {n: getattr(some, n)[own] for n in ("spans", "warps", "shears", "shapes")}
            yield replace(some, **tables, _copies={})


def cubic_basis(order: int) -> Array:
    """(power, tap): the interpolation's weights as polynomials, differentiated `order` times."""
    return np.linalg.matrix_power(np.diag([1.0, 2.0, 3.0], 1), order) @ _CATMULL_ROM


def cut_into_facets(
    rays: Array, origin: Array, columns: Array, rows: int, shape: tuple[int, ...]
) -> list[Facets]:
    """`rays` are `space_rays` in the indices of a volume of `shape`, in which `origin` lies.

    The sheets go with the origin, so that slabs add up to exactly the whole volume's projections.
    """
    pixels = np.stack(np.broadcast_arrays(columns, (rows - 1) / 2, 1.0))
    suits = np.abs(rays[:, 1] @ pixels)
    suits[np.arange(len(rays)), suits[..., len(columns) // 2].argmax(1)] *= _LOYALTY
    axes = suits.argmax(1)
    views, firsts = np.nonzero(np.diff(axes, prepend=-1))
    stops = np.where((after := np.roll(firsts, -1)) > 0, after, len(columns))
    spans, axes = np.stack([views, firsts, stops], axis=1), axes[views, firsts]
    return [
        _facets(axis, spans[axes == axis], rays, origin, columns, rows, shape)
        for axis in np.unique(axes).tolist()
    ]


def _facets(
    axis: int,
    spans: Integers,
    rays: Array,
    origin: Array,
    columns: Array,
    rows: int,
    shape: tuple[int, ...],
) -> Facets:
    order = [*(other for other in range(3) if other != axis), axis]
    points, directions = rays[spans[:, 0]][:, :, order].swapaxes(0, 1)
    origin, sizes = origin[order], np.array(shape)[order]
    ends = np.array(
        [[f(columns[first:stop]) for f in (np.min, np.max)] for _, first, stop in spans]
    )
    corners = np.stack(np.broadcast_arrays(ends.repeat(2, 1), [0, rows - 1] * 2, 1.0), axis=1)
    outermost, middle = directions @ corners, (directions @ corners).mean(2)
    steepest = np.abs(outermost[:, :2]).max(1)
    if (steepest > _STEEPEST_SLOPE * outermost[:, 2] * np.sign(middle[:, 2:])).any():
        raise InputError("The cone is too wide; check the pixel size and the distances.")

    if points[..., :2].any():
        planes, growth = np.full(len(spans), origin[2]), np.zeros(len(spans))
        slopes = middle[:, :2] / middle[:, 2:]
        through = points[:, :2] + slopes[..., None] * ([0, 0, origin[2]] - points[:, None, 2])
        warps = np.concatenate([through, np.tile([0.0, 0.0, 1.0], (len(spans), 1, 1))], axis=1)
    else:
        sources = points[..., 2]
        # The sheet is as far from the source as the axis is, so its lattice is about a pixel's.
        ahead = middle[:, 2] * np.linalg.norm(origin - sources, axis=1)
        ahead /= np.linalg.norm(middle, axis=1)
        _check_clearance(sources, sizes)
        planes, growth = sources[:, 2] + ahead, 1 / ahead
        slopes, warps = -sources[:, :2] * growth[:, None], directions.copy()
        warps[:, :2] *= ahead[:, None, None]
        warps[:, :2] += sources[:, :2, None] * directions[:, None, 2]

    seen = warps @ corners
    firsts, shapes = _lattices(seen[:, :2] / seen[:, 2:], planes, growth, slopes, sizes)
    warps[:, :2] -= firsts[..., None] * warps[:, None, 2]
    shears = np.column_stack([planes, growth, firsts, slopes + growth[:, None] * firsts])
    warps, shears, shapes = map(np.ascontiguousarray, (warps, shears, shapes))
    return Facets(axis, columns, spans, warps, shears, shapes, shape[axis])


def _check_clearance(sources: Array, sizes: Integers) -> None:
    """A source may pass through the volume's corners, since no object that turns reaches them."""
    if np.linalg.norm((2 * sources + 1) / sizes - 1, axis=1).min() <= 1:
        raise InputError(
            "The source lies inside the image, or nearly. Give the distances and the pixel size "
            "in one unit."
        )


def _lattices(
    seen: Array, planes: Array, growth: Array, slopes: Array, sizes: Integers
) -> tuple[Array, Integers]:
    """The first point and the size of a sheet that holds as much of the shadow as is `seen`."""
    shadow = []
    for plane, side in itertools.product((0, sizes[2] - 1), (-1, sizes[:2])):
        depth = (plane - planes)[:, None]
        scale = 1 + growth[:, None] * depth
        # The planes behind the source are left out, so the nearest one left bounds the shadow.
        depth = np.where(
            scale < LEAST_SCALE, depth * (1 - LEAST_SCALE) / (1 - scale).clip(0.5), depth
        )
        shadow.append((side - slopes * depth) / scale.clip(LEAST_SCALE))
    # A cubic spreads a shadow by two points, and needs two more to be evaluated there.
    low = np.floor(np.maximum(seen.min(2), np.min(shadow, axis=0) - 2)) - 2
    high = np.ceil(np.minimum(seen.max(2), np.max(shadow, axis=0) + 2)) + 3
    return low, np.maximum(high - low + 1, 1).astype(np.int64)
