"""The order of a series' files, where their names allow more than one."""

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.angles.likeness import CLEARLY_SMOOTHER, roughness, thumbnails
from tomocal.scans.angles.names import BY_ANGLE
from tomocal.scans.frames import ALL, Views
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

Numbers = NDArray[np.float64]

# Names are often rounded to whole degrees, and a list may hold the encoder's readings.
_SAME_ANGLE_DEG = 1.0


def settle_file_order(raw: RawScan, settings: ScanSettings) -> None:
    """Put the frames in the order of the angles that were given for them."""
    if (naming := raw.naming) is None:
        return
    stored = raw.frames.stored_views
    if settings.angle_range is not None:
        given = np.linspace(settings.angle_range[0], settings.angle_range[1], stored.size)
    elif raw.angles is None:
        given = np.arange(stored.size, dtype=np.float64)
    elif raw.angles is naming.angles:
        raw.warnings += [naming.doubt] if naming.doubt else []
        return
    else:
        given = raw.angles.values
    if given.size != stored.size or not np.isfinite(given).all() or settings.angle_order == "file":
        return
    keys = {name: key[stored] for name, key in naming.sort_keys.items()}
    if settings.angle_order != "auto":
        if BY_ANGLE in keys:
            sign = 1 if settings.angle_order == "ascending" else -1
            _reorder(raw, np.argsort(sign * keys[BY_ANGLE], kind="stable"), f"in {BY_ANGLE}")
        return
    if BY_ANGLE in keys:
        # Beside a counter, a list that only negates the names reverses the sense of the turn.
        is_negated = next(iter(keys)) != BY_ANGLE and _agree(keys[BY_ANGLE], -given)
        if not is_negated and (order := _matching(keys[BY_ANGLE], given)) is not None:
            _reorder(raw, order, "so that the angles in their names follow the list")
            return
        raw.warnings.append(
            "The file names seem to hold angles, but not those given, which were used. "
            "Check that they belong to this scan and run the same way."
        )
    _order_by_likeness(raw, keys, given)


def _matching(named: Numbers, given: Numbers) -> Views | None:
    """The order in which the names repeat the list, if there is one."""
    for listed in (given, np.degrees(given), np.radians(given)):
        if _agree(named, listed):
            return np.arange(named.size)
        for a, b in ((named, listed), ((named + 0.5) % 360, (listed + 0.5) % 360)):
            if _agree(named[order := np.argsort(a, kind="stable")[_ranks(b)]], listed):
                return order
    return None


def _agree(named: Numbers, listed: Numbers) -> bool:
    tolerance = min(_SAME_ANGLE_DEG, float(np.ptp(named)) / 50)
    return bool(np.abs((named - listed + 180) % 360 - 180).max() <= tolerance)


def _order_by_likeness(raw: RawScan, keys: dict[str, Numbers], given: Numbers) -> None:
    orders = {name: np.argsort(key, kind="stable") for name, key in keys.items()}
    if BY_ANGLE in keys:
        orders["the order that pairs their angles with the list's"] = orders[BY_ANGLE][
            _ranks(given)
        ]
    # Likeness cannot tell an order from its reverse, so the earlier one stands for both.
    paths: dict[bytes, str] = {}
    for name, order in orders.items():
        path = order[np.argsort(given, kind="stable")]
        paths.setdefault(min(path.tobytes(), path[::-1].tobytes()), name)
    if len(paths) == 1:
        return
    images = thumbnails(raw.frames, ALL, (16, 128))
    images -= images.mean(axis=(1, 2), keepdims=True)
    found = {name: roughness(images[orders[name]], given) for name in paths.values()}
    best, second = sorted(found, key=found.__getitem__)[:2]
    if not found[best] < CLEARLY_SMOOTHER * found[second]:
        raise InputError(
            f"The files of {raw.frames.name} could be in {best} or in {second}, and the images "
            f"do not show which. Set angle_order=file for {next(iter(keys))}, or rename the "
            "files with one counter."
        )
    _reorder(raw, orders[best], f"in {best}, in which neighbouring views look most alike")


def _ranks(values: Numbers) -> Views:
    return np.argsort(np.argsort(values, kind="stable"))


def _reorder(raw: RawScan, order: Views, how: str) -> None:
    if (order != np.arange(order.size)).any():
        raw.frames = raw.frames.pick(order)
        raw.notes.append(f"The files were then put {how} (override: angle_order=file).")
