"""Flats and darks that sit among the views with nothing to mark them."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.distance import cdist

from tomocal.geometry.sampling import spread
from tomocal.scans.angles.likeness import Values, differences, thumbnails
from tomocal.scans.frames import Views
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

Mask = NDArray[np.bool_]

_ROWS = 16
_LEAST_VIEWS = 8
# Fields must be this many times further from the views than from their own kind.
_APART = 2.5


def separate_fields(raw: RawScan, settings: ScanSettings) -> None:
    """Use them as fields. They stay among the views only if the angles count them."""
    frames = raw.frames
    views, rows, _ = frames.shape
    listed = None if raw.angles is None else raw.angles.values.size
    could_be_counts = settings.signal == "counts" or (settings.signal == "auto" and not raw.signal)
    if not (could_be_counts and settings.blank_views and frames.has_rows and views > _LEAST_VIEWS):
        return
    # In one file with an angle for every frame, or with a flat of its own, empty frames are views.
    is_complete = listed == views or (listed is None and raw.flat is not None)
    if frames.picked is not None or (is_complete and raw.naming is None):
        return
    step = -(-rows // _ROWS)
    images = thumbnails(frames, slice(step // 2, None, step), (4, 48))
    dark = _darks(images)
    flat = _flats(images, dark)
    fields = flat | dark
    if listed != views - fields.sum():
        fields &= ~_lost_views(images, flat, dark)
    is_counted = listed == views and not (raw.naming and raw.angles is raw.naming.angles)
    if not fields.any() or (is_counted and not (flat & fields).any()):
        return
    found = []
    for role, mask in (("flat", flat & fields), ("dark", dark & fields)):
        if mask.any():
            found.append(f"{_spans(mask)} for {role} fields")
            setattr(raw, role, getattr(raw, role) or frames.pick(np.flatnonzero(mask)))
    if not is_counted:
        raw.frames = frames.pick(np.flatnonzero(~fields))
    raw.warnings.append(
        f"Judging by the images, took {' and '.join(found)}"
        f"{'' if is_counted else '; the views are counted without them'} "
        "(override: blank_views=false)."
    )


def _darks(images: Values) -> Mask:
    """Frames whose brightest part is near the floor, with none half-way to the others."""
    peaks = np.percentile(images, 98, axis=(1, 2))
    floor = np.median(images, axis=(1, 2)).min()
    usual = np.percentile(peaks, 75)
    dark = (peaks - floor < 0.08 * (usual - floor)) & (peaks < 0.8 * usual)
    is_clear = (~dark).sum() >= _LEAST_VIEWS and peaks[~dark].min() - floor > 0.2 * (usual - floor)
    return dark & is_clear


def _flats(images: Values, dark: Mask) -> Mask:
    flat, lit = np.zeros_like(dark), np.flatnonzero(~dark)
    counts = images[lit].reshape(lit.size, -1) - (images[dark].mean(0).ravel() if dark.any() else 0)
    if not (top := np.percentile(counts, 90)) > 0:
        return flat
    logs = np.log(counts.clip(0.02 * top), dtype=np.float64)
    # The beam may drift by more than a faint sample absorbs, so the ends are tried too.
    for reference in (logs.mean(axis=1).argmax(), 0, -1):
        for by_level in (False, True):
            if (alike := _unshadowed(logs[reference] - logs, by_level)).size:
                flat[lit[alike]] = True
                return flat
    return flat


def _unshadowed(shadows: NDArray[np.float64], by_level: bool) -> Views:
    """The frames with no shadow, if all others have one and stand well apart from them.

    A shadow's shape ignores the beam's drift; its level shows a sample that fills the view.
    """
    shapes = shadows - shadows.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(shadows if by_level else shapes, axis=1)
    order = np.argsort(sizes)
    most = max(1, min(order.size - _LEAST_VIEWS, int(0.8 * order.size)))
    count = int(np.diff(sizes[order[: most + 1]]).argmax()) + 1
    alike, views = order[:count], order[count:]
    some_alike, some_views = (shapes[each[spread(each.size, 64)]] for each in (alike, views))
    to_neighbour = np.median(np.partition(cdist(some_views, shapes[views]), 1)[:, 1])
    stands_apart = sizes[views[0]] > _APART * max(to_neighbour, np.median(sizes[alike]))
    # Views in a brighter beam would still be shaped like their neighbours.
    is_no_view = cdist(some_alike, shapes[views]).min() > 1.5 * to_neighbour
    shadow = np.median(shadows[views], axis=0)
    low, high = np.percentile(shadow, [5, 98])
    only_darkens = low > -0.5 * high and shadow.mean() > 0.25 * shadow.std()
    return alike if stands_apart and is_no_view and only_darkens else alike[:0]


def _lost_views(images: Values, flat: Mask, dark: Mask) -> Mask:
    """Empty frames that take the place of views, so that the turn goes on behind them."""
    lost = np.zeros_like(flat)
    for (run,) in ndimage.find_objects(ndimage.label(flat | dark)[0]):
        before, after = run.start - 1, run.stop
        if before < 0 or after == len(images):
            continue
        if not flat[run].any():
            lost[run] = True
        elif after - before == 2 and before >= 2 and not (flat | dark)[before - 2 : before].any():
            across, one, two = differences(images[[after, before - 1, before - 2]], images[before])
            is_gradual = 1.5 * one < two < 0.25 * np.median(differences(images, images[before]))
            lost[run] = is_gradual and (one + two) / 2 < across < 4 * two
    return lost


def _spans(mask: Mask) -> str:
    """
    >>> _spans(np.array([True, True, False, True]))
    'frames 0 to 1, 3'
    """
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(mask)[0])]
    spans = [f"{run.start}" + f" to {run.stop - 1}" * (run.stop - run.start > 1) for run in runs]
    return f"frame{'s' * int(mask.sum() > 1)} {', '.join(spans[:8])}{', …' * (len(spans) > 8)}"
