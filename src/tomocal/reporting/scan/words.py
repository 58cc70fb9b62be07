"""A result in plain words, for the report and the terminal."""

import math

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.vectors import fully_seen
from tomocal.model.registry import ray_blocks
from tomocal.record import Record

_VERDICTS = {
    "improved": (
        "Improved",
        "The fit explains the data, and the corrections that were kept stand clear of their "
        "errors. Use the calibrated reconstruction.",
    ),
    "unchanged": (
        "Unchanged",
        "No correction stands clear of its error, so the geometry stays nominal. Either the scan "
        "was already well aligned, or its data cannot show what is wrong.",
    ),
    "unreliable": (
        "Unreliable",
        "The data do not support any geometry that was found. Do not trust these corrections. "
        "The warnings give the likely cause and what to do about it.",
    ),
    None: (
        "Not judged",
        "This geometry was not tested against held-out measurements of this scan. Compare the "
        "images and residuals yourself.",
    ),
}
_METHODS = {
    "fbp": "Filtered backprojection",
    "regularised": "Regularised",
    "unet": "Unet",
    "learnt": "Learnt from the scan itself",
}
_FILTERS = {"shepp_logan": " with the Shepp–Logan filter", "hann": " with the Hann filter"}
_ARTEFACTS = {
    "zingers": "Weak zingers",
    "phase": "Phase fringes",
    "metal": "Metal",
    "rings": "Rings",
    "hardening": "Beam hardening",
}
_CHOICES = {
    "direction": "Reversed direction",
    "lean_sign": "Reversed laminography angle",
    "flat_detector": "Detector parallel to the plate",
}
_LEFTOVER = (
    "The fit leaves a slight structure unexplained, which the warnings name. The corrections that "
    "were kept stand clear of their errors, but the image stays a little blurred."
)


def verdict_words(record: Record) -> tuple[str, str]:
    """A title and its meaning."""
    title, meaning = _VERDICTS[record.verdict]
    return title, _LEFTOVER if record.leftover and not record.cause else meaning


def decisions(record: Record) -> list[tuple[str, bool, str]]:
    """For each group of unknowns: its name, whether it was kept, and why."""
    blocks = sorted(ray_blocks(), key=lambda block: block.per_view)
    labels = _CHOICES | {block.name: block.label for block in blocks} | {"parts": "Parts' offsets"}
    rank = {name: index for index, name in enumerate(labels)}
    ordered = sorted(record.decisions, key=lambda one: rank.get(one.unknown, len(rank)))
    return [(labels.get(d.unknown, d.unknown.capitalize()), d.kept, d.reason) for d in ordered]


def findings(record: Record) -> dict[str, str]:
    """What changed, by label. ± is one standard deviation."""
    geometry, nominal, sd = record.geometry, record.nominal, record.uncertainty
    across = "Column" if record.axis == "vertical" else "Image row"
    centre = _with_error(geometry.centre_px, sd.centre_sd_px, "")
    found = {"Centre of rotation": f"{across} {centre} (nominal {nominal.centre_px:g})"}
    if record.known_hand or record.plate or record.nominal.axis_tilt_deg:
        angle = _with_error(record.axis_angle_deg, sd.axis_tilt_sd_deg, "°")
        hand = "" if record.known_hand else ", or 180° from that"
        found["Tilt axis angle"] = f"{angle} as IMOD counts{hand}"
    elif geometry.axis_tilt_deg or sd.axis_tilt_sd_deg > 0:
        found["Tilt of the axis"] = _with_error(geometry.axis_tilt_deg, sd.axis_tilt_sd_deg, "°")
    if geometry.fan and record.centre_row_px is not None:
        row = _with_error(record.centre_row_px, sd.centre_row_sd_px, "")
        found["Row that the source faces"] = row
        unit = f" {record.length_unit}" if record.length_unit else ""
        distance = _with_error(geometry.fan.source_detector, sd.source_detector_sd, unit)
        found["Source to detector"] = distance
    if geometry.lean_deg or sd.lean_sd_deg > 0:
        found["Laminography angle"] = _with_error(geometry.lean_deg, sd.lean_sd_deg, "°")
    for block in record.blocks.values():
        if not (block.of_detector or np.ndim(block.values)):
            found[block.label] = _with_error(
                float(block.values), float(block.sd), _spaced(block.unit)
            )
    if record.rise and record.length_unit:
        found["Rise in a turn"] = _with_error(
            record.rise, record.rise_sd or 0, f" {record.length_unit}"
        )
    if geometry.travels:
        first, last = fully_seen(record.binned_geometry.select_views(record.used))
        found["Slices seen from all sides"] = f"{first} to {last}" if first <= last else "None"
    if plate := record.plate:
        found["Pretilt"] = _with_error(plate.pretilt_deg, plate.pretilt_sd_deg, "°")
        found["Pitch along the axis"] = _with_error(plate.pitch_deg, plate.pitch_sd_deg, "°")
        found["Thickness"] = f"{plate.thickness_px:.0f} px ± {plate.thickness_sd_px:.0f} px"
    for label, (changes, errors, unit, kept) in corrections(record).items():
        size = np.sqrt(np.mean(changes[kept] ** 2))
        found[label] = f"{size:.3g}{unit} RMS, at most {np.abs(changes[kept]).max():.3g}{unit}"
        if not size:
            found[label] = "None kept"
        if (known := errors[kept][np.isfinite(errors[kept])]).any():
            found[label] += f"; each ± {np.median(known):.2g}{unit}"
    if motion := geometry.motion:
        sizes = np.array([motion.rms, motion.rms_sd])[:, record.used] / geometry.pixel_size_at_axis
        size, error = np.sqrt(np.square(sizes).mean(1))
        count = f"{len(motion.sizes)} field{'s' * (len(motion.sizes) > 1)}"
        found["Motion"] = f"{size:.2g} px RMS from the mean position, ± {error:.2g} px; {count}"
    found["Views used"] = f"{int(record.used.sum())} of {geometry.views}"
    if evidence := record.evidence:
        found["Error on held-out data"] = (
            f"{rounded(evidence.nominal_rms)} before, {rounded(evidence.calibrated_rms)} after; "
            f"noise {rounded(evidence.noise_rms)} (RMS)"
        )
    if imaging := record.imaging:
        found |= {_ARTEFACTS.get(name, name): one.words for name, one in imaging.artefacts.items()}
        method = _METHODS[imaging.method] + _FILTERS.get(imaging.filter, "")
        found["Image"] = f"{method}. {imaging.reason}".strip()
    return found


Correction = tuple[NDArray[np.float64], NDArray[np.float64], str, NDArray[np.bool_]]


def corrections(record: Record) -> dict[str, Correction]:
    """For each estimated list: changes from nominal, deviations, unit, and which entries count."""
    geometry, nominal, sd, used = record.geometry, record.nominal, record.uncertainty, record.used
    columns = np.ones(geometry.columns, bool)
    levelled = record.plate.pretilt_deg if record.plate and "pretilt" in record.kept else 0.0
    turned = np.round(geometry.angles_deg - record.labelled_deg - levelled, 9)
    across, along, roll, nod, scale = (
        getattr(geometry, name) - getattr(nominal, name)
        for name in ("shift_u_px", "shift_v_px", "roll_deg", "nod_deg", "scale")
    )
    along = np.round(along - along.mean() * geometry.is_cone, 9)
    lists = {
        "Angle corrections": (turned, sd.angle_sd_deg, "°", used),
        "Shifts across the axis": (across, sd.shift_u_sd_px, " px", used),
        "Shifts along the axis": (along, sd.shift_v_sd_px, " px", used),
        "In-plane rotations": (roll, sd.roll_sd_deg, "°", used),
        "Out-of-plane tilts": (nod, sd.nod_sd_deg, "°", used),
        "Magnifications": (100 * scale, 100 * sd.scale_sd, "%", used),
        "Detector offsets": (geometry.column_offsets_px, sd.column_sd_px, " px", columns),
    }
    for block in record.blocks.values():
        if np.ndim(block.values) and not block.of_detector:
            lists[block.label] = (
                np.asarray(block.values),
                np.asarray(block.sd),
                _spaced(block.unit),
                used,
            )
    return {
        label: (changes, errors, unit, kept)
        for label, (changes, errors, unit, kept) in lists.items()
        if changes[kept].any() or (errors[kept] > 0).any()
    }


def rounded(value: float) -> str:
    """
    >>> rounded(8496.2), rounded(0.009391)
    ('8,500', '0.00939')
    """
    return f"{float(f'{value:.3g}'):,g}"


def _spaced(unit: str) -> str:
    return f" {unit}" if unit.isalpha() else unit


def _with_error(value: float, error: float, unit: str) -> str:
    if not 0 < error < math.inf:
        return f"{value:.2f}{unit}"
    decimals = min(4, max(1, 1 - math.floor(math.log10(error))))
    return f"{value:.{decimals}f}{unit} ± {error:.{decimals}f}{unit}"
