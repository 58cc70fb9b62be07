"""A seed's scan: a sinogram, a stack or a cone, with one trouble or several."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from troubled_cones.scanner import march

from spoilt_scans import detector, objects

KINDS = ("rings", "hardening", "phase", "metal", "spots", "surround", "no_flat", "mixture")
_MIXTURES = (
    ("rings", "hardening"),
    ("rings", "phase"),
    ("rings", "spots"),
    ("hardening", "metal"),
    ("hardening", "spots", "rings"),
)
# Views, rows and columns.
BEAMS = {"sinogram": (220, 1, 176), "stack": (150, 12, 112), "cone": (180, 40, 80)}
_BEAMS = ("sinogram", "stack", "sinogram", "cone", "sinogram")
_FLATS = 20


@dataclass(frozen=True)
class Case:
    """`spoilt` and `clean` are the arguments of `calibrate`. `truth` is (slice, y, x)."""

    spoilt: dict
    clean: dict
    truth: np.ndarray
    scored: np.ndarray
    phase_px: float
    centre_px: float


def kinds_of(seed):
    kind = KINDS[seed % len(KINDS)]
    return _MIXTURES[seed // len(KINDS) // 2 % len(_MIXTURES)] if kind == "mixture" else (kind,)


def name_of(seed):
    return f"{seed}:{_beam_of(seed)}:{_filling_of(seed)}:{'+'.join(kinds_of(seed))}"


def make_case(seed, root, kinds=None, beam=None, filling=None):
    kinds = kinds_of(seed) if kinds is None else kinds
    beam, filling = beam or _beam_of(seed), filling or _filling_of(seed)
    rng, (views, rows, columns) = np.random.default_rng(seed), BEAMS[beam]
    source = columns * rng.uniform(2.5, 5) if beam == "cone" else None
    angles = np.arange(views) * (360 if source or rng.random() < 0.3 else 180) / views
    centre = (columns - 1) / 2 + rng.uniform(-0.02, 0.02) * columns
    side = 2 * columns + columns * ("surround" in kinds) // 4 * 4
    shape = 2 * rows + (4 if source is None else rows // 2), side, side
    radius = columns * (0.55 if "surround" in kinds else rng.uniform(0.75, 0.9))
    matter = objects.specimen(rng, root, shape, filling, radius)
    if "surround" in kinds:
        matter += objects.surround(rng, shape) * matter[matter > 0].mean() * (matter == 0)
    metal = objects.pins(rng, shape, radius) * ("metal" in kinds)

    def paths(volume):
        return _project(volume, angles, rows, columns, centre, source)

    thickness = paths(matter)
    opacity = rng.uniform(0.3, 1) if "phase" in kinds else rng.uniform(0.8, 2.2)
    thickness *= opacity * (1.7 if "hardening" in kinds else 1) / thickness.max()
    photons = np.exp(rng.uniform(np.log(5e3), np.log(4e4)))
    spoilt = clean = np.exp(-thickness)
    if "metal" in kinds:
        in_metal = paths(metal)
        in_metal *= rng.uniform(5, 15) / in_metal.max(axis=(1, 2)).min()
        spoilt = detector.white_beam(rng, 0, in_metal) * clean
    if "hardening" in kinds:
        spoilt = detector.white_beam(rng, thickness, in_metal if "metal" in kinds else 0)
    phase_px = rng.uniform(1.5, 5) * ("phase" in kinds)
    if phase_px:
        # Only weak fringes follow that equation.
        while np.ptp(np.log((fringed := detector.propagated(spoilt, phase_px)) / spoilt)) > 1:
            phase_px *= 0.9
        spoilt = fringed
    spoilt, clean, lit = (
        detector.binned(spoilt),
        detector.binned(clean),
        np.ones((_FLATS, rows, columns)),
    )
    if "rings" in kinds:
        spoilt *= detector.changed_gains(rng, spoilt.shape)
    if "spots" in kinds:
        spoilt += detector.gamma_spots(rng, spoilt.shape)
    if "no_flat" in kinds:
        spoilt *= detector.uneven_beam(rng, spoilt.shape)

    known = {"angles": angles, "signal": "counts"}
    if source:
        known |= {
            "beam": "cone",
            "source_origin": source,
            "source_detector": 2 * source,
            "pixel_size": 2,
        }

    def recorded(share):
        counts = rng.poisson(photons * share).astype("f4")
        return counts[:, 0] if beam == "sinogram" else counts

    flat = recorded(lit)
    inner = tuple(
        slice((have - 2 * n) // 2, (have + 2 * n) // 2)
        for have, n in zip(shape, (rows, columns, columns), strict=True)
    )
    return Case(
        known | {"projections": recorded(spoilt), "flat": None if "no_flat" in kinds else flat},
        known | {"projections": recorded(clean), "flat": flat},
        detector.blurred(matter[inner]),
        _scored(detector.blurred(metal[inner]), bool(source), radius / 2 * ("surround" in kinds)),
        phase_px,
        centre,
    )


def _beam_of(seed):
    return _BEAMS[seed % len(_BEAMS)]


def _filling_of(seed):
    return str(np.random.default_rng([seed, 1]).choice(objects.FILLINGS))


def _scored(metal, is_cone, least_radius):
    """What every view shows, but for the metal, and the core that a surround holds."""
    rows, _, columns = metal.shape
    line = np.arange(columns) - (columns - 1) / 2
    radii = np.hypot(line, line[:, None])
    heights = np.abs(np.arange(rows) - (rows - 1) / 2)[:, None, None]
    seen = (
        (radii < 0.46 * columns)
        & (radii >= least_radius)
        & (heights < rows * (0.35 if is_cone else 1))
    )
    return seen & ~ndimage.binary_dilation(metal > 0, iterations=3)


def _project(volume, angles, rows, columns, centre, source):
    """With two rays each way in a pixel. The image's y falls down its rows."""
    across = (np.arange(2 * columns) - 0.5) / 2 - centre
    along = (np.arange(2 * rows) - 0.5) / 2 - (rows - 1) / 2
    u, v = (one.ravel() for one in np.meshgrid(across, along))
    views = []
    for turn in np.radians(angles):
        points = np.column_stack([u * np.cos(turn), -u * np.sin(turn), v])
        ahead = np.array([-np.sin(turn), -np.cos(turn), 0])
        ways = points + source * ahead if source else 0 * points + ahead
        ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
        views.append(march(volume, 0.5, points, ways, np.ones(4), np.zeros(4)))
    return np.reshape(views, (len(angles), 2 * rows, 2 * columns))
