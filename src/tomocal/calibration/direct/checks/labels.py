"""Whether the angles were mislabelled: common mistakes are tried on the coarsest level."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.data.extent import is_contained
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.guesses import centred_by_mass, starting_tables
from tomocal.calibration.direct.start.mirror import opposites_apart
from tomocal.calibration.direct.start.trials import cost, trial
from tomocal.calibration.judge.verdict import Doubt
from tomocal.calibration.result import Cause
from tomocal.geometry import ScanGeometry
from tomocal.geometry.travel import leaves_circle
from tomocal.model.model import Model

Array = NDArray[np.float64]
# Other angles, the lead in cost that they need, and what they would mean.
Rival = tuple[Array, float, Cause, str]

# A labelling's cost is its trial's + 0.25·log(shifts): wrong labels need shifts to hide behind.
_SHIFT_WEIGHT, _CLEAR_LEAD = 0.25, 0.12
# Another order has the same directions, and has already made neighbours look more alike.
_ORDER_LEAD = 0.08
# Fewer distinct directions always fit better. So halving is tried only on a near-full turn whose
# opposite views do not mirror each other, and needs a longer lead.
_FULL_TURN_DEG, _UNMIRRORED, _HALVED_LEAD = 270, 0.25, 0.3
_MOST_TILTS = 200
_TRIED = "shifts_across", "background_0", "background_1"
_REMEDY = "Give each view's true angle with angles=FILE, and run again."


def mislabelling(level: Level, fit: Solver) -> Doubt | None:
    """A doubt if other labels explain the scan clearly better than the given ones."""
    nominal, found = fit.model.nominal, fit.geometry
    if found.travels or leaves_circle(nominal):  # The rivals are mistakes about a circle.
        return None
    centre, contained = "centre" in fit.model.free, is_contained(level.data)
    # Shifts along the axis do not depend on the labels.
    start = replace(nominal, shift_v_px=found.shift_v_px, centre_px=found.centre_px)

    def cost_of(angles: Array) -> float:
        geometry = replace(start, angles_deg=angles)
        if centre and not contained:
            # The fitted centre has adapted to the given labels.
            guessing = Model(geometry).only(["centre"])
            guess = guessing.geometry(starting_tables(level.data, guessing)[0])
            return min(cost_from(geometry), cost_from(guess))
        return cost_from(centred_by_mass(level.data, geometry, centre))

    def cost_from(geometry: ScanGeometry) -> float:
        tried = trial(level, geometry, [*["centre"] * centre, *_TRIED], fit.settings)
        moves = np.hypot(tried.geometry.shift_u_px.std(), 0.1 * level.data.factor)
        # An image imitates stripes over half a turn, but not over a whole one.
        return float(cost(tried, forgiving_stripes=True) + _SHIFT_WEIGHT * np.log(moves))

    rivals = [*_other_ranges(level.data, start), *_other_orders(nominal.angles_deg, level.data)]
    best, cause, words = min(
        (cost_of(angles) + lead, cause, words) for angles, lead, cause, words in rivals
    )
    if best < cost_of(nominal.angles_deg):
        return Doubt(cause, f"The scan fits {words} far better. {_REMEDY}")
    return None


def disorder(data: Measurements, angles: Array) -> Doubt | None:
    """A doubt if views resemble their neighbours in angle little more than they do any other."""
    looks, used = _looks(data), np.flatnonzero(data.used_views())
    shuffled = np.random.default_rng(0).permutation(angles)
    if _roughness(looks[used], angles[used]) < 0.5 * _roughness(looks[used], shuffled[used]):
        return None
    return Doubt(
        "view_order",
        "Views at neighbouring angles do not resemble each other, so the images and the angles are "
        f"probably in different orders. {_REMEDY}",
    )


def _other_ranges(data: Measurements, nominal: ScanGeometry) -> Iterator[Rival]:
    """Without the fit's shifts and backgrounds, which make opposite views alike in any case."""
    angles = nominal.angles_deg
    words = "twice the range of its angles (a 360° scan labelled as 180°?)"
    yield 2 * angles, _CLEAR_LEAD, "angle_range", words
    if np.ptp(angles) > _FULL_TURN_DEG and opposites_apart(data, nominal) > _UNMIRRORED:
        words = "half the range of its angles (a 180° scan labelled as 360°?)"
        yield angles / 2, _HALVED_LEAD, "angle_range", words
    if nominal.fan and not nominal.is_cone:  # A cone's direction is found at the start.
        words = "the opposite sense of rotation (negate the angles)"
        yield -angles, _CLEAR_LEAD, "rotation_sense", words


def _other_orders(angles: Array, data: Measurements) -> Iterator[Rival]:
    """The orders in which scanners record, where they make neighbours look more alike."""
    views, looks, used = np.arange(len(angles)), _looks(data), data.used_views()
    orders = [(np.argsort(angles, kind="stable"), "sorted by angle, unlike the list")]
    for passes in (2, 3, 4):
        orders.append((np.argsort(views % passes, kind="stable"), f"{passes} interlaced passes"))
    # A turning point near an end is a stray view, not another order.
    middles = range(int(0.15 * len(views)), int(0.85 * len(views)))
    for middle in middles if len(views) <= _MOST_TILTS else ():
        for side in (1, -1):
            away = side * (views - middle)
            orders.append(
                (np.lexsort((np.abs(away), away < 0)), "from the middle to each end in turn")
            )
            orders.append(
                (np.argsort(np.abs(away - 0.25)), "from the middle to both ends by turns")
            )
    roughness = [_roughness(looks[used], angles[order][used]) for order, _ in orders]
    for index in np.argsort(roughness)[:3]:
        if roughness[index] < 0.97 * _roughness(looks[used], angles[used]):
            order, words = orders[index]
            yield angles[order], _ORDER_LEAD, "view_order", f"another order of its views ({words})"


def _looks(data: Measurements) -> Array:
    """(view, feature): the sizes of the Fourier coefficients, which no shift changes."""
    spectra = np.abs(np.fft.rfft2(data.values.mean(0).cpu().numpy()))
    return spectra[..., 1:].reshape(len(spectra), -1).astype(np.float64)


def _roughness(looks: Array, angles: Array) -> float:
    return float(np.square(np.diff(looks[np.argsort(angles, kind="stable")], axis=0)).sum())
