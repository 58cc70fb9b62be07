"""The unknowns of a fit as a (view, unknown) table of departures from the nominal geometry."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.slopes import Projected, Slopes, VolumeSlopes
from tomocal.calibration.direct.model.unknowns import (
    DETECTOR_DEGREE,
    INDEX,
    MOVES,
    NUISANCES,
    UNKNOWNS,
    Gauge,
    Move,
)
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry

Table = NDArray[np.float64]

FEWEST_ROWS = 8
_LEAST_RESPONSE = 0.2


def needs_3d(nominal: ScanGeometry, estimate: Collection[str]) -> bool:
    return nominal.crosses_slices or bool({"pose", "lean", "distance"} & set(estimate))


def free_unknowns(
    estimate: Collection[str], data: Measurements, measured: bool, cone: bool = False
) -> tuple[str, ...]:
    """The unknowns behind the user's names, and the nuisances that go with such data."""
    rows = data.values.shape[2]
    if "tilt" in estimate and rows < 2:
        raise InputError("The tilt of the axis needs a detector with several rows; leave it out.")
    unseen = ["shift_v"] if rows < FEWEST_ROWS or data.heights is not None else []
    # A lean moves a cone's rays much as another central row does.
    unseen += ["centre_row"] * (not cone or "lean" in estimate)
    moves = [m.name for m in MOVES if set(m.asked_by) & set(estimate) and m.name not in unseen]
    nuisances = [one.name for one in NUISANCES if measured and one.joint and not one.on_demand]
    return (*moves, *nuisances)


def fitted_curves(measured: bool, transmission: bool) -> tuple[str, ...]:
    """A beam that passes through the object is not shaded on one side."""
    names = [one.name for one in NUISANCES if measured and not one.joint]
    return tuple(name for name in names if not (transmission and name == "shading"))


@dataclass(frozen=True)
class Parameters:
    """Which unknowns are free, and what the table means. Units are degrees and unbinned pixels.

    What only moves the object is pinned to the nominal geometry unless a known grid has `framed`
    it, and what turns or scales it unless it is `anchored` by a straight cut along that grid's
    edge. `peak` is the height of the line integrals.
    """

    nominal: ScanGeometry
    free: tuple[str, ...]
    framed: bool = False
    anchored: bool = False
    peak: float = 1.0
    curves: tuple[str, ...] = ()
    """The nuisances that are fitted between the Gauss–Newton steps."""
    measured: bool = False
    """Whether the scan is a real one, whose model is only nearly right."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "free", tuple(name for name in UNKNOWNS if name in self.free))

    @property
    def columns(self) -> list[int]:
        return [INDEX[name] for name in self.free]

    @property
    def per_view(self) -> int:
        return sum(UNKNOWNS[name].per_view for name in self.free)

    @property
    def moves(self) -> list[Move]:
        return [move for move in MOVES if move.name in self.free]

    def without(self, names: Collection[str]) -> "Parameters":
        return replace(self, free=tuple(name for name in self.free if name not in names))

    def zeros(self) -> Table:
        return np.zeros((self.nominal.views, len(UNKNOWNS)))

    def by_field(self, table: Table, power: int = 1) -> dict[str, Any]:
        """What the table adds to each field of the geometry; variances add with `power` 2."""
        fields: dict[str, Any] = defaultdict(float)
        for move in MOVES:
            own = table[slice(None) if move.per_view else 0, INDEX[move.name]]
            fields[move.field] = fields[move.field] + own
        across = np.linspace(-1, 1, self.nominal.columns)
        bends = legendre.legvander(across, DETECTOR_DEGREE)[:, 1:] ** power
        offsets = bends @ table[0, INDEX["detector_1"] :][:DETECTOR_DEGREE]
        return fields | {"column_offsets_px": offsets}

    def geometry(self, table: Table) -> ScanGeometry:
        changes = self.by_field(table)
        further = math.exp(changes.pop("source_detector"))
        beam = self.nominal.fan and self.nominal.fan.scaled(further)
        moved = {field: getattr(self.nominal, field) + by for field, by in changes.items()}
        return replace(self.nominal, fan=beam, **moved)

    def table_of(self, geometry: ScanGeometry) -> Table:
        """The table of a geometry that is slice by slice, but for the detector's bend."""
        table = self.zeros()
        for move in MOVES:
            if move.derivative and move.rung != "detector":
                change = getattr(geometry, move.field) - getattr(self.nominal, move.field)
                table[:, INDEX[move.name]] = change
        return table

    def detected(self, projected: Projected, table: Table) -> tuple[Tensor, Tensor]:
        """What the detector makes of line integrals, and how fast that changes with them."""
        values, response = projected.values, torch.ones_like(projected.values)
        if acting := [one for one in NUISANCES if table[:, INDEX[one.name]].any()]:
            amounts = values.new_tensor(table.T[[INDEX[one.name] for one in acting], :, None, None])
            values = values.clone()
            for nuisance, amount in zip(acting, amounts, strict=True):
                values.addcmul_(amount, nuisance.effect(projected))
                response += amount * nuisance.slope(projected)
        return values, response.clamp_(min=_LEAST_RESPONSE)

    def planes(self, slopes: Slopes | VolumeSlopes, response: Tensor) -> Tensor:
        """The line integrals' derivative in each free unknown: (view, unknown, slice, column)."""
        planes = response.new_empty(len(response), len(self.free), *response.shape[1:])
        for move in self.moves:
            if isinstance(slopes, VolumeSlopes):
                planes[:, self.free.index(move.name)] = slopes.by_field[move.field]
            else:
                assert move.derivative is not None
                planes[:, self.free.index(move.name)] = move.derivative(slopes)
        for nuisance in NUISANCES:
            if nuisance.name in self.free:
                planes[:, self.free.index(nuisance.name)] = nuisance.effect(slopes) / response
        return planes

    def gauge(
        self, name: str, widths: Table, views: NDArray[np.intp] | slice = slice(None)
    ) -> Gauge:
        radians, trust = np.deg2rad(self.nominal.angles_deg), widths[:, INDEX[name]] ** -2
        return Gauge(radians[views], trust[views], self.framed, self.anchored, self.free)

    def pinned(self, name: str, widths: Table) -> list[NDArray[np.float64]]:
        return UNKNOWNS[name].pinned(self.gauge(name, widths))

    def constraints(self, used: NDArray[np.bool_], widths: Table) -> NDArray[np.float64]:
        """(view, free per-view unknown, constraint): the patterns to keep out of the table."""
        own = self.free[: self.per_view]
        pairs = [
            (k, pattern) for k, name in enumerate(own) for pattern in self.pinned(name, widths)
        ]
        constraints = np.zeros((self.nominal.views, len(own), len(pairs)))
        for index, (plane, pattern) in enumerate(pairs):
            constraints[:, plane, index] = pattern * used
        return constraints
