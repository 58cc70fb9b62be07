"""What a microscope records of a specimen."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import mrcfile
import numpy as np
from scipy import fft

from tilt_series import specimens

_FINER, _RIM = 2, 16
_WAVELENGTH, _PIXEL = 0.0197, 20.0  # Ångström


@dataclass(frozen=True)
class Stage:
    """Where each view truly shows the specimen. `axis_deg` is counterclockwise from +Y."""

    tilts_deg: np.ndarray
    axis_deg: np.ndarray
    scales: np.ndarray
    shifts: np.ndarray
    shape: tuple
    moves: Callable | None = None
    """From points and a view to their displacements."""

    @classmethod
    def shaky(cls, generator, tilts, axis_deg, shape, shift=0.0, roll=0.0, scale=0.0, tilt=0.0):
        """`shift` is the largest, as a share of the view; the others are standard deviations."""
        errors = generator.normal(size=(3, len(tilts)))
        errors -= errors.mean(axis=1, keepdims=True)
        shifts = generator.uniform(-shift, shift, (len(tilts), 2)) * shape[::-1]
        turned = tilts + tilt * errors[0], axis_deg + roll * errors[1]
        return cls(*turned, 1 + scale * errors[2], shifts, shape)

    def places(self, points, view):
        """(point, [column, row]), and each point's height along the beam."""
        tilt, axis = np.radians([self.tilts_deg[view], self.axis_deg[view]])
        x, y, z = (points + self.moves(points, view) if self.moves else points).T
        aligned = x * np.cos(tilt) + z * np.sin(tilt) + 1j * y
        raw = aligned * np.exp(1j * axis) * self.scales[view]
        middle = (np.array(self.shape[::-1]) - 1) / 2 + self.shifts[view]
        return np.column_stack([raw.real, raw.imag]) + middle, z * np.cos(tilt) - x * np.sin(tilt)

    def landmarks(self, points):
        return np.stack([self.places(points, view)[0] for view in range(len(self.tilts_deg))])


def splatted(places, weights, shape):
    """On a finer grid with a rim, so that nothing wraps around when it is filtered."""
    rows, columns = (_FINER * (side + 2 * _RIM) for side in shape)
    x, y = (_FINER * (places + _RIM)).T
    inside = (x >= 0) & (x < columns - 1) & (y >= 0) & (y < rows - 1)
    x, y, weights, image = x[inside], y[inside], weights[inside], np.zeros(rows * columns)
    for down, up in ((0, 1 - y % 1), (1, y % 1)):
        for right, side in ((0, 1 - x % 1), (1, x % 1)):
            index = (y.astype(int) + down) * columns + x.astype(int) + right
            image += np.bincount(index, weights * up * side, image.size)
    return image.reshape(rows, columns)


def filtered(fine, response):
    """`response` is a function of the squared frequency, in cycles per pixel."""
    squared = fft.fftfreq(len(fine), 1 / _FINER)[:, None] ** 2
    squared = squared + fft.rfftfreq(fine.shape[1], 1 / _FINER) ** 2
    image = fft.irfft2(fft.rfft2(fine.astype("f4")) * response(squared).astype("f4"), fine.shape)
    return _FINER**2 * image[::_FINER, ::_FINER][_RIM:-_RIM, _RIM:-_RIM]


def line_integrals(stage, points, weights, blur=1.0):
    views = (
        splatted(stage.places(points, view)[0], weights, stage.shape)
        for view in range(len(stage.tilts_deg))
    )
    return np.stack([filtered(v, lambda k2: np.exp(-2 * (np.pi * blur) ** 2 * k2)) for v in views])


def dose_order(tilts, scheme):
    """The views in the order in which they are taken."""
    keys = {
        "symmetric": np.abs(tilts) - 1e-3 * np.sign(tilts),
        "two-sided": np.where(tilts >= 0, tilts, 1000 - tilts),
        "continuous": tilts,
    }
    return np.argsort(keys[scheme])


def phase_contrast(stage, points, view, defocus_um, damage):
    """The defocus follows each point's height, in three zones."""
    places, heights = stage.places(points, view)
    reach = max(stage.shape)
    image = 0
    for zone in (-1, 0, 1):
        share = np.clip(1 - np.abs(np.clip(heights / reach, -1, 1) - zone), 0, 1)
        defocus = 1e4 * defocus_um + zone * reach * _PIXEL

        def response(k2, defocus=defocus):
            phase = np.pi * _WAVELENGTH * defocus * k2 / _PIXEL**2
            return np.sin(phase + 0.1) * np.exp(-(14 + damage) * k2)

        image = image + filtered(splatted(places, share, stage.shape), response)
    return image


@dataclass(frozen=True)
class Series:
    counts: np.ndarray
    labels: np.ndarray
    stage: Stage
    landmarks: np.ndarray
    order: np.ndarray


def cryo_series(
    seed,
    shape=(256, 256),
    tilts=range(-54, 55, 3),
    axis_deg=85.0,
    thickness=60.0,
    pretilt_deg=0.0,
    pitch_deg=0.0,
    defocus_um=5.0,
    scheme="symmetric",
    snr=0.2,
    crowding=1.0,
    fibres=0.0,
    dome_px=0.0,
    **errors,
):
    """`snr` is the ratio of variances in the least tilted view. `errors` go to `Stage.shaky`."""
    generator, labels = np.random.default_rng(seed), np.array(tilts, float)
    errors = {"shift": 0.1, "roll": 0.2, "scale": 0.002} | errors
    stage = Stage.shaky(generator, labels, axis_deg, shape, **errors)
    slant = 1 / np.cos(np.radians(labels + pretilt_deg))
    half_width = 0.85 * max(shape) * slant.max() + thickness
    points = specimens.ice(generator, half_width, thickness, crowding, fibres)
    points = specimens.inclined(points, pretilt_deg, pitch_deg)
    order = dose_order(labels, scheme)
    if dome_px:
        times = np.argsort(order) / (len(order) - 1)
        stage = replace(stage, moves=specimens.doming(seed, dome_px, min(shape), times))
    damage = 12 * np.argsort(order) / len(labels)
    defoci = defocus_um * generator.normal(1, 0.05, len(labels))
    contrast = np.stack(
        [phase_contrast(stage, points, v, defoci[v], damage[v]) for v in range(len(labels))]
    )
    dose = 400 * np.exp(0.6 * (1 - slant))[:, None, None]
    contrast *= np.sqrt(snr / 400) / contrast[slant.argmin()].std()
    counts = generator.poisson(dose * np.exp(-contrast)).astype("f4")
    spots = generator.uniform(-1, 1, (40, 3)) * [0.4 * min(shape), 0.4 * min(shape), thickness / 2]
    landmarks = stage.landmarks(specimens.inclined(spots, pretilt_deg, pitch_deg))
    return Series(counts, labels, stage, landmarks, order)


def varied_settings(seed):
    """For `cryo_series`: any axis, and a usual range of specimens and ways to record them."""
    generator = np.random.default_rng([seed, 1])
    reach, step = [(54, 3), (60, 3), (48, 2), (60, 4)][generator.integers(4)]
    return {
        "tilts": range(-reach, reach + 1, step),
        "axis_deg": generator.uniform(-180, 180),
        "thickness": generator.uniform(25, 110),
        "pretilt_deg": generator.uniform(-12, 12),
        "pitch_deg": generator.uniform(-4, 4),
        "defocus_um": generator.uniform(2, 8),
        "crowding": np.exp(generator.uniform(-3, 0)),
        "scheme": ["symmetric", "two-sided", "continuous"][seed % 3],
        "snr": [0.3, 0.1, 0.05][seed // 3 % 3],
    }


def write_mrc(path, views, tilts, title=None, fields=""):
    """With an .mdoc as SerialEM writes it. `fields` go into each of its sections."""
    with mrcfile.new(path, np.asarray(views, "f4"), overwrite=True) as file:
        file.set_image_stack()
    sections = (
        f"[ZValue = {z}]\nTiltAngle = {tilt:.2f}\n{fields}\n" for z, tilt in enumerate(tilts)
    )
    head = f"PixelSpacing = {_PIXEL:g}\n\n" + (f"[T = {title}]\n\n" if title else "")
    path.with_name(path.name + ".mdoc").write_text(head + "".join(sections))
    return path


def serialem_title(axis_deg):
    return f"    Tilt axis angle = {axis_deg:.1f}, binning = 1  spot = 6  camera = 0"


def with_beads(series, seed, width_px=3.0, count=25):
    """The counts under gold spheres of this diameter, and a mask of the cores of their shadows."""
    generator, shape = np.random.default_rng(seed), series.stage.shape
    centres = generator.uniform(-1, 1, (count, 3)) * [0.45 * min(shape), 0.45 * min(shape), 10]
    rows, columns = ((np.arange(4 * side) - 1.5) / 4 for side in shape)
    chords = np.zeros((len(series.labels), *shape))
    for chord, places in zip(chords, series.stage.landmarks(centres), strict=True):
        squares = (rows[:, None, None] - places[:, 1]) ** 2 + (columns[:, None] - places[:, 0]) ** 2
        fine = np.sqrt((1 - 4 * squares / width_px**2).clip(0)).sum(-1)
        chord[:] = fine.reshape(shape[0], 4, shape[1], 4).mean((1, 3))
    return generator.binomial(series.counts.astype(int), np.exp(-2 * chords)).astype(
        "f4"
    ), chords > 0.7
