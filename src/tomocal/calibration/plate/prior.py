"""Which unknowns are free, and how far they are expected to stray."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from tomocal.calibration.plate.unknowns import UNKNOWNS, Array, Placement

# Angle errors that are polynomials of up to this degree look too much like faults of the model.
_SMOOTH_DEGREE = 3
# Each learnt width counts one made-up error of this share of the first, so that it cannot shut.
_MADE_UP = {"px": 1e-3, "°": 0.1, "": 0.1}


@dataclass(frozen=True, eq=False)
class Prior:
    """The unknowns are `basis` times standard normal numbers, and zero unless `free`."""

    placement: Placement
    free: tuple[str, ...]
    widths: Mapping[str, float]

    def without(self, names: Collection[str]) -> "Prior":
        return replace(self, free=tuple(name for name in self.free if name not in names))

    @cached_property
    def basis(self) -> Array:
        return np.hstack([self.widths[name] * self._directions[name] for name in self.free])

    def freeing(self, names: Collection[str]) -> "Prior":
        return replace(self, free=tuple(name for name in UNKNOWNS if name in {*self.free, *names}))

    def pinned(self, name: str) -> list[Array]:
        """The patterns over the views that a block is not asked to explain."""
        return list(_polynomials(self.placement, _SMOOTH_DEGREE if name == "angles" else 0))

    def standardised(self, unknowns: Array) -> Array:
        return unknowns @ self.basis / np.square(self.basis).sum(0)

    def learnt(self, standard: Array, variances: Array) -> "Prior":
        """With each per-view group as wide as the errors found, from their posterior."""
        widths, first, start = dict(self.widths), self.placement.first_widths(), 0
        for name in self.free:
            part = slice(start, start := start + self._directions[name].shape[1])
            if UNKNOWNS[name].per_view:
                made_up = _MADE_UP[UNKNOWNS[name].unit] * first[name]
                squares = widths[name] ** 2 * standard[part] @ standard[part] + made_up**2
                widths[name] = float(np.sqrt(squares / (max(np.sum(1 - variances[part]), 0) + 1)))
        return replace(self, widths=widths)

    @cached_property
    def _directions(self) -> dict[str, Array]:
        every = np.eye(len(self.placement.vector({})))
        found = {name: every[:, self.placement.places[name]] for name in self.free}
        if "angles" in found:
            found["angles"] = found["angles"] @ jitters(self.placement, _SMOOTH_DEGREE)
        return found


def jitters(placement: Placement, degree: int) -> Array:
    """An orthonormal basis of the patterns over the views that hold no polynomial of `degree`."""
    return null_space(_polynomials(placement, degree))


def _polynomials(placement: Placement, degree: int) -> Array:
    tilts = placement.tilts(placement.vector({}))
    return np.polynomial.legendre.legvander(tilts / np.abs(tilts).max(), degree).T
