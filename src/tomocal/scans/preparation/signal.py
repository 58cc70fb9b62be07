"""What a scan's numbers are, and their conversion to line integrals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry.sampling import spread
from tomocal.scans.frames import Frames, is_measured
from tomocal.scans.preparation.overview import vacuum_level
from tomocal.scans.raw import RawScan

Image = NDArray[np.float32]

_DESCRIPTIONS = {
    "counts": "counts",
    "transmission": "transmission",
    "line_integrals": "line integrals",
    "emission": "emission (bright on dark, with an offset)",
    "inverted": "inverted (dark on bright, linear)",
}
_FIELD_FRAMES = 64
_FIELD_BLOCK_VALUES = 2**24
# A pixel whose flat rises less than this above its dark, relative to a bright one, is dead.
_LEAST_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Conversion:
    """p = (raw − dark)/gain, then −log p if `logarithm`. Fields are (row, column)."""

    dark: Image
    gain: Image
    usable: NDArray[np.bool_]
    logarithm: bool

    def __call__(self, raw: Image, rows: slice) -> tuple[Image, NDArray[np.bool_]]:
        """Converts `raw` in place. Invalid pixels become zero."""
        with np.errstate(all="ignore"):
            raw -= self.dark[rows]
            raw /= self.gain[rows]
            if self.logarithm:
                np.negative(np.log(raw, out=raw), out=raw)
        valid = is_measured(raw)
        valid &= self.usable[rows]
        if not valid.all():
            raw[~valid] = 0
        return raw, valid

    def transposed(self) -> "Conversion":
        turned = _turned(self.dark), _turned(self.gain), _turned(self.usable)
        return Conversion(*turned, self.logarithm)


def _turned(field: NDArray[Any]) -> NDArray[Any]:
    """Rows are read whole, which is slow unless they lie together in memory."""
    return np.ascontiguousarray(field.T) if any(field.strides) else field.T


def choose_signal(raw: RawScan, setting: str, images: Image, of_plate: str | None = None) -> str:
    """The kind of signal, stated in the notes. `images` is an overview of the raw values.

    A plate has no edges to go by, so its guess is given.
    """
    integers = raw.frames.stored.dtype.kind != "f"
    guess, doubt = (of_plate, False) if of_plate else _guess(images, integers)
    if setting != "auto":
        signal, reason = setting, "as set"
    elif raw.flat is not None and _already_normalised(raw.flat, images):
        signal, reason = guess if guess != "counts" else "transmission", "already flat-corrected"
        raw.warnings.append(
            "The values are thousands of times smaller than the flat field, so they were taken "
            "as already corrected. Set signal=counts to apply the flat field anyway."
        )
    elif raw.flat is not None:
        signal, reason = "counts", "since there is a flat field"
    elif raw.signal is not None and raw.dark is None:
        signal, reason = raw.signal, "as in any bare array or corrected stack"
        if guess in ("counts", "transmission") and not doubt:
            sign = (
                "it is bright throughout" if of_plate else "its edges are brighter than its middle"
            )
            raw.warnings.append(
                f"The array was read as line integrals, but it looks like {guess}: {sign}. "
                f"If so, set signal={guess}."
            )
    else:
        signal, reason = guess, "guessed from the values"
        if doubt:
            raw.warnings.append(
                f"No empty beam is in view, so reading the values as {_DESCRIPTIONS[signal]} is "
                f"a weak guess. Set signal to one of: {', '.join(_DESCRIPTIONS)}."
            )
    override = " (override: signal)" if setting == "auto" else ""
    raw.notes.append(f"Signal: {_DESCRIPTIONS[signal]}, {reason}{override}.")
    return signal


def build_conversion(raw: RawScan, signal: str, images: Image, mask: Frames | None) -> Conversion:
    shape = raw.frames.shape[1:]
    measured = signal in ("counts", "emission")
    dark: Image | float = 0.0
    gain: Image | float = -1.0 if signal == "inverted" else 1.0
    usable = np.ones(shape, bool) if mask is None else mask.read(slice(0, 1))[0] == 0
    if measured and raw.dark is not None:
        dark = _average(raw.dark)
    elif signal == "counts" and _is_offset_signed(raw.frames, images):
        dark = float(np.iinfo(raw.frames.stored.dtype).min)
        raw.notes.append(f"The counts are stored signed, so {dark:g} was taken as no counts.")
    if signal == "counts" and raw.flat is not None:
        gain = _average(raw.flat) - dark
        bright = float(np.percentile(np.nan_to_num(gain), 90))
        if not bright > 0:
            raise InputError(
                f"The flat field of {raw.frames.name} is no brighter than its dark field. "
                "Check that the two are not swapped or empty."
            )
        usable &= gain > _LEAST_GAIN * bright
    elif signal == "counts":
        gain = float(np.percentile(images, 99) - np.nanmedian(dark))
        raw.notes.append("There is no flat field; the brightest pixels stand for the open beam.")
    fields = {
        "flat": raw.flat if signal == "counts" else None,
        "dark": raw.dark if measured else None,
    }
    for role, frames in fields.items():
        if frames is not None:
            count = frames.shape[0]
            raw.notes.append(f"{role.capitalize()} field: {count} frame{'s' * (count > 1)}.")
        elif getattr(raw, role) is not None:
            raw.notes.append(f"The {role} field does not apply to this signal, and was ignored.")
    dark, gain = (np.broadcast_to(np.asarray(field, "f4"), shape) for field in (dark, gain))
    return Conversion(dark, gain, usable, signal in ("counts", "transmission"))


def _guess(images: Image, integers: bool) -> tuple[str, bool]:
    """The kind of signal, and whether the evidence is weak."""
    low, high = np.percentile(images, [0.5, 99.5])
    # Each view on its own scale, since the beam drifts and some views are blank.
    view_low, view_high = np.percentile(images, [1, 99], axis=(1, 2), keepdims=True)
    contrast = (view_high - view_low).ravel()
    lively = contrast > 0.3 * np.median(contrast)
    if not lively.any():
        return "line_integrals", True
    edge = vacuum_level((images - view_low)[lively] / contrast[lively, None, None])
    vacuum = vacuum_level(images)
    doubt = 0.3 < edge < 0.7
    large = integers or high > 50
    positive = low > -0.05 * high
    if edge >= 0.7 or (doubt and large and (positive or integers)):
        if not (positive or integers):
            return "inverted", doubt
        return ("transmission" if not integers and high < 1.5 else "counts"), doubt
    offset = abs(vacuum) > 0.1 * (high - low)
    return ("emission" if not doubt and large and (offset or integers) else "line_integrals"), doubt


def _already_normalised(flat: Frames, images: Image) -> bool:
    level = np.percentile(np.nan_to_num(flat.read(slice(0, 1))), 90)
    return bool(np.percentile(images, 99) < min(20.0, float(level) / 1000))


def _is_offset_signed(frames: Frames, images: Image) -> bool:
    dtype = frames.stored.dtype
    return dtype.kind == "i" and bool(np.percentile(images, 5) < np.iinfo(dtype).min / 100)


def _average(frames: Frames) -> Image:
    """The mean of the frames without each pixel's extremes, which zingers and NaN would spoil."""
    count, rows, columns = frames.shape
    chosen = spread(count, _FIELD_FRAMES)
    total, seen = np.zeros((2, rows, columns))
    lowest, highest = np.full((2, rows, columns), np.nan, "f4")
    for group in np.array_split(
        chosen, min(chosen.size, 1 + chosen.size * rows * columns // _FIELD_BLOCK_VALUES)
    ):
        block = frames.read(group)
        block[np.isinf(block)] = np.nan
        total += np.nansum(block, axis=0, dtype=np.float64)
        seen += np.isfinite(block).sum(axis=0)
        lowest = np.fmin(lowest, np.fmin.reduce(block))
        highest = np.fmax(highest, np.fmax.reduce(block))
    with np.errstate(all="ignore"):
        return np.where(seen >= 5, (total - lowest - highest) / (seen - 2), total / seen).astype(
            "f4"
        )
