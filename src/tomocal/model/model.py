"""Which blocks a fit has, and what their values mean."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.model.block import Array, Block, DetectorBlock, RayBlock
from tomocal.model.changes import field_changes, largest_move_px
from tomocal.model.integrals import Integrals
from tomocal.model.registry import BLOCKS, ray_blocks

if TYPE_CHECKING:
    from torch import Tensor

Table = NDArray[np.float64]
"""(view, block): departures from nominal, in unbinned pixels. A shared value is repeated."""

_LEAST_RESPONSE, _GUESSED = 0.2, 5.0


def _registered() -> tuple[Block, ...]:
    """Those of each view come first, so that the solver can eliminate them."""
    return tuple(sorted(BLOCKS.values(), key=lambda block: not block.per_view))


@dataclass(frozen=True, eq=False)
class Model:
    """readings = detector(project(image, geometry)), of which the blocks named in `free` may move.

    What only moves the object is pinned to the nominal geometry unless a known grid has `framed`
    it, and what turns or scales it unless it is `anchored` by a straight cut along that grid's
    edge. `peak` is the height of the line integrals.
    """

    nominal: ScanGeometry
    free: frozenset[str] = frozenset()
    asked: frozenset[str] = frozenset()
    """The user's `estimate`."""
    known: frozenset[str] = frozenset()
    """The blocks that the user has vouched for, which stay nominal even so."""
    guessed: frozenset[str] = frozenset()
    """The blocks whose nominal value nobody has stated, and whose prior is wider."""
    framed: bool = False
    anchored: bool = False
    deforms: bool = False
    """Whether a motion of the object is fitted too."""
    peak: float = 1.0
    angle_prior_deg: float = 2.0
    blocks: tuple[Block, ...] = field(default_factory=_registered, repr=False)
    _pixels: dict[tuple[RayBlock, float], float] = field(default_factory=dict, repr=False)

    @classmethod
    def asked_for(
        cls, nominal: ScanGeometry, estimate: Collection[str], known: Collection[str] = ()
    ) -> "Model":
        """With the ray blocks behind the user's names free."""
        model, free = cls(nominal, asked=frozenset(estimate), known=frozenset(known)), set[str]()
        for name in sorted(estimate):
            own = [block for block in ray_blocks() if name == block.asked_by[0]]
            if own and all(block.lacks(model) for block in own):
                raise InputError(f"This scan has no `{name}` to estimate. {own[0].lacks(model)}")
            free |= {b.name for b in ray_blocks() if name in b.asked_by and not b.lacks(model)}
        return model.only(free).without(known)

    def only(self, names: Collection[str]) -> "Model":
        return replace(self, free=frozenset(names))

    def freeing(self, names: Collection[str]) -> "Model":
        return self.only(self.free | set(names))

    def without(self, names: Collection[str]) -> "Model":
        return self.only(self.free - set(names))

    @cached_property
    def index(self) -> dict[str, int]:
        """Each block's column in a table."""
        return {block.name: column for column, block in enumerate(self.blocks)}

    @cached_property
    def moving(self) -> list[Block]:
        """The free blocks that are fitted together with the image: all but the curves."""
        return [b for b in self.blocks if b.name in self.free and b not in self.curves]

    @cached_property
    def curves(self) -> list[DetectorBlock]:
        return [b for b in self.detector if b.name in self.free and b.limits]

    @property
    def rays(self) -> list[RayBlock]:
        """The free blocks of the rays."""
        return [block for block in self.moving if isinstance(block, RayBlock)]

    @property
    def per_view(self) -> int:
        return sum(block.per_view for block in self.moving)

    def columns(self, blocks: Collection[Block] | None = None) -> list[int]:
        """By default those of the moving blocks."""
        return [self.index[block.name] for block in (self.moving if blocks is None else blocks)]

    @cached_property
    def arc_deg(self) -> float:
        """How much of a half turn the views cover."""
        return covered_arc_deg(self.nominal.angles_deg, 180.0)[1]

    def zeros(self) -> Table:
        return np.zeros((self.nominal.views, len(self.blocks)))

    def first_widths(self) -> Table:
        widths = self.zeros() + [
            b.width(self) if callable(b.width) else b.width for b in self.blocks
        ]
        widths[:, [self.index[name] for name in self.guessed]] *= _GUESSED
        return widths

    def geometry(self, table: Table) -> ScanGeometry:
        """Shared blocks come first, so that they see nothing of each view's errors."""
        geometry = self.nominal
        for block in self._shared_first:
            if (values := table[:, self.index[block.name]]).any():
                geometry = block.apply(geometry, values if block.per_view else float(values[0]))
        return geometry

    @cached_property
    def _shared_first(self) -> list[RayBlock]:
        rays = [block for block in self.blocks if isinstance(block, RayBlock)]
        return sorted(rays, key=lambda block: block.per_view)

    def of_detector(self, table: Table) -> Table:
        """`table` with the nominal geometry."""
        return table * [isinstance(block, DetectorBlock) for block in self.blocks]

    def detected(self, integrals: Integrals, table: Table) -> "tuple[Tensor, Tensor]":
        """What the detector makes of line integrals, and how fast that changes with them."""
        values, response = integrals.values, integrals.values.new_ones(integrals.values.shape)
        if acting := [one for one in self.detector if table[:, self.index[one.name]].any()]:
            amounts = integrals.beside(table.T[self.columns(acting), :, None, None])
            values = values.clone()
            for block, amount in zip(acting, amounts, strict=True):
                values.addcmul_(amount, block.effect(integrals))
                response += amount * block.slope(integrals)
        return values, response.clamp_(min=_LEAST_RESPONSE)

    def pixel(self, block: RayBlock, radius_px: float) -> float:
        """The value at which `block` moves an object of that radius by up to one pixel."""
        if (key := (block, radius_px)) not in self._pixels:
            move = largest_move_px(block, self.nominal, radius_px)
            self._pixels[key] = 1 / move if move else self.first_widths()[0, self.index[block.name]]
        return self._pixels[key]

    def fields(self) -> set[str]:
        """Those of the geometry that the free blocks change."""
        rows, beam = self.nominal.rows or 1, self.nominal.fan if self.nominal.is_cone else None
        with_rows = replace(self.nominal, rows=rows, fan=beam)
        return {name for block in self.rays for name in field_changes(block, with_rows)}

    def pinned(self, block: Block, widths: Table) -> list[Array]:
        return block.gauge(self, widths[:, self.index[block.name]] ** -2)

    def constraints(self, used: NDArray[np.bool_], widths: Table) -> Array:
        """(view, moving per-view block, constraint): the patterns to keep out of the table."""
        own = self.moving[: self.per_view]
        pairs = [(k, one) for k, block in enumerate(own) for one in self.pinned(block, widths)]
        constraints = np.zeros((self.nominal.views, len(own), len(pairs)))
        for index, (plane, pattern) in enumerate(pairs):
            constraints[:, plane, index] = pattern * used
        return constraints

    @property
    def detector(self) -> list[DetectorBlock]:
        return [block for block in self.blocks if isinstance(block, DetectorBlock)]
