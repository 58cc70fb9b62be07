"""What the solver, the judge and the result know of an unknown."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry import ScanGeometry

if TYPE_CHECKING:
    from torch import Tensor

    from tomocal.model.integrals import Integrals
    from tomocal.model.model import Model

Array = NDArray[np.float64]
Apply = Callable[[ScanGeometry, Array | float], ScanGeometry]


@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """One unknown, with a value for each view or one that all share. At 0 it changes nothing."""

    name: str
    label: str
    """Its name in the report."""
    unit: Literal["°", "px", ""] = ""
    per_view: bool = False
    width: "float | Callable[[Model], float]"
    """The standard deviation of its prior, before any is learnt."""
    gauge: "Callable[[Model, Array], list[Array]]" = lambda model, trust: []
    """The patterns over the views that no data reveal, given each view's weight in the prior."""
    shapes: "Callable[[Model], Array] | None" = None
    """(shape, view): ways in which its variance may differ between views, the even one first."""
    adapts: bool = False
    """Whether a shared block's prior narrows to the size found, as that of each view does."""
    early: bool = False
    """Whether it moves from the first step on, before the axis has roughly been found."""
    longest_step: float = math.inf


@dataclass(frozen=True, kw_only=True, eq=False)
class RayBlock(Block):
    """A departure of the rays from the nominal geometry. Its derivative follows from `apply`."""

    apply: Apply
    """From a geometry and the value, or each view's, to the changed geometry."""
    asked_by: tuple[str, ...]
    """The names in `estimate` that ask for it."""
    group: str = ""
    """Blocks of one group are kept or dropped together. By default each is its own."""
    lacks: "Callable[[Model], str]" = lambda model: ""
    """Why this scan cannot show it, if so."""
    usual: Callable[[ScanGeometry], bool] = lambda nominal: False
    """Whether it is fitted without an `estimate`."""
    pinned_variance: "Callable[[Model, Array], float]" = lambda model, trust: 0.0
    """The variance of its gauge, if the error bars include that."""
    needed: "Callable[[Model], bool]" = lambda model: False
    """Whether the free blocks need this one, which then does not wait to be asked for."""
    mean_of: str = ""
    """The block of each view whose common part or trend this one is."""
    least_size: float = 1.0
    """In error bars, if they are wide. Labels that are nearly right are not given up lightly."""
    imitable: bool = True
    """Whether a distorted image can stand in for it or its drifts, so that faults make them up."""
    lag: float = 0.0
    """The share of a shared value that may be off, because the image follows it so slowly."""
    needs_outline: bool = False
    """Whether its drifts are trusted only if all of the object is in view."""
    hidden: "Callable[[Model, ScanGeometry], bool]" = lambda model, geometry: False
    """Whether no data reveal it at the geometry found so far, so that it has to wait."""
    rescales: bool = False
    """Whether it changes the object's size, which the image's prior must then not favour."""
    patience: "Callable[[Model], int]" = lambda model: 1
    """While it is free, a level gets this many times the steps."""
    listed: bool = True
    """Whether a result lists its value, which no field of the geometry shows by itself."""
    shown: Callable[[ScanGeometry], float] | None = None
    """The value to list, if it is not the departure from nominal."""
    unseen: str = ""
    """A warning for when the object does not show it."""
    shown_by: str = ""
    """Of a shared block: it is unseen whenever this block of each view is."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "group", self.group or self.name)


@dataclass(frozen=True, kw_only=True, eq=False)
class DetectorBlock(Block):
    """Adds a multiple of `effect` to the line integrals.

    `slope` is the effect's derivative in the line integral itself.
    """

    effect: "Callable[[Integrals], Tensor]"
    slope: "Callable[[Integrals], Tensor | float]" = lambda integrals: 0.0
    limits: tuple[float, float] | None = None
    """Of a curve, which is fitted only to the part of it that no image can imitate."""
    additive: bool = True
    """Whether its value is in the unit of the line integrals."""
    longest_step: float = 0.3


def adding(field: str) -> Apply:
    """The `apply` of a block that is added to one field of the geometry."""
    return lambda geometry, value: replace(geometry, **{field: getattr(geometry, field) + value})


FieldBlock = partial(RayBlock, listed=False)


def of_detector(share: float) -> "Callable[[Model], float]":
    """A prior's width as a share of the detector's."""
    return lambda model: share * model.nominal.columns


def needs_rows(model: "Model") -> str:
    return "It needs several rows." * (model.nominal.rows is None)


def constant(model: "Model", trust: Array) -> list[Array]:
    return [np.ones_like(trust)]
