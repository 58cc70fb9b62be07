"""What the plate fit seeks, and where that puts the plate in each view."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry import ScanGeometry
from tomocal.model.block import Block
from tomocal.model.registry import BLOCKS
from tomocal.registration.chain import plate_tilts

Array = NDArray[np.float64]

_SANE_WIDTHS = 100


# A microscope's errors before any are learnt, where they differ from a scanner's.
_WIDTHS = {
    "angles": 0.15,
    "scale": 0.004,
    "roll": 0.4,
    "shifts_along": 0.1,
    "shifts_across": 0.1,
    "centre": 0.02,
    "tilt": 10.0,
}
_SPECIMEN = (
    Block(name="pretilt", label="Pretilt", unit="°", width=60.0),
    Block(name="pitch", label="Pitch along the axis", unit="°", width=8.0),
    Block(name="height", label="Height", unit="px", width=0.2),
)
UNKNOWNS = {name: BLOCKS[name] for name in _WIDTHS} | {one.name: one for one in _SPECIMEN}
OF_THE_SPECIMEN = tuple(one.name for one in _SPECIMEN)


@dataclass(frozen=True, eq=False)
class Placement:
    """Turns a vector of all unknowns, which is zero for `nominal`, into a map for each view."""

    nominal: ScanGeometry
    angle_prior_deg: float = 2.0

    @cached_property
    def places(self) -> dict[str, slice]:
        sizes = [self.nominal.views if one.per_view else 1 for one in UNKNOWNS.values()]
        ends = np.cumsum(sizes).tolist()
        return {
            n: slice(end - size, end) for n, size, end in zip(UNKNOWNS, sizes, ends, strict=True)
        }

    @property
    def side(self) -> int:
        return max(self.nominal.shape[1:])

    @property
    def size(self) -> float:
        """The side of a square of the view's area."""
        return float(np.sqrt(np.prod(self.nominal.shape[1:])))

    def vector(self, values: Mapping[str, float | Array]) -> Array:
        vector = np.zeros(max(place.stop for place in self.places.values()))
        for name, value in values.items():
            vector[self.places[name]] = value
        return vector

    def among(self, names: Collection[str]) -> NDArray[np.bool_]:
        return self.vector(dict.fromkeys(names, 1.0)) > 0

    def first_widths(self) -> dict[str, float]:
        """Those in pixels are given as shares of the view, and the angles' of `angle_prior_deg`."""
        widths = _WIDTHS | {one.name: cast(float, one.width) for one in _SPECIMEN}
        widths["angles"] *= self.angle_prior_deg
        return {
            n: widths[n] * (self.side if one.unit == "px" else 1) for n, one in UNKNOWNS.items()
        }

    def is_sane(self, vector: Array) -> bool:
        return bool((np.abs(vector) < _SANE_WIDTHS * self.vector(self.first_widths())).all())

    def parts(self, vector: Array) -> dict[str, Array]:
        return {name: vector[place] for name, place in self.places.items()}

    def tilts(self, vector: Array) -> Array:
        """In radians from the plate's normal."""
        part = self.parts(vector)
        return plate_tilts(self.nominal.angles_deg + part["angles"] + part["pretilt"])

    def maps(self, vector: Array) -> Array:
        """(view, 2, 3): from (across, along, 1) on the plate to (column, row) from the middle."""
        part, nominal, tilts = self.parts(vector), self.nominal, self.tilts(vector)
        upright = np.zeros((nominal.views, 2, 3))
        upright[:, 0, 0], upright[:, 1, 1] = np.cos(tilts), 1
        upright[:, 0, 1] = np.tan(np.deg2rad(part["pitch"])) * np.sin(tilts)
        upright[:, 0, 2] = part["height"] * np.sin(tilts) + part["shifts_across"]
        upright[:, 1, 2] = part["shifts_along"]
        turns = np.deg2rad(nominal.axis_tilt_deg + part["tilt"] + part["roll"])
        cos, sin = (1 + part["scale"]) * np.array([np.cos(turns), np.sin(turns)])
        maps = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1) @ upright
        maps[:, 0, 2] += nominal.centre_px - (nominal.columns - 1) / 2 + part["centre"]
        return maps

    def flows(self, vector: Array) -> Array:
        """(2, view, 3, unknown): how each unknown moves (across, along, 1) in either direction."""
        inverse = np.linalg.inv(self.maps(vector)[:, :, :2])
        flows = np.zeros((2, self.nominal.views, 3, len(vector)))
        views = np.arange(self.nominal.views)
        for name, place in self.places.items():
            step = self.vector({name: 1e-5})
            change = inverse @ (self.maps(vector + step) - self.maps(vector - step)) / 2e-5
            flows[:, views, :, place.start + views * UNKNOWNS[name].per_view] = change
        return flows
