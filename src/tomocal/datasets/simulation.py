"""Noisy scans by a miscalibrated scanner."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.datasets.scanner import make_operator
from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry, checks
from tomocal.geometry.grid import VolumeGrid

ANGLE_MODELS = ("multiplicative", "additive")

# Each error has its own random stream, so that adding one does not change the others.
_ANGLES, _DETECTOR, _CENTRE, _SHIFTS, _MEASUREMENT, _POSE = range(6)
_IN_3D = "pose_sd_deg", "scale_sd", "shift_along_sd_px", "lean_error_deg", "distance_error"


@dataclass(frozen=True)
class Noise:
    """The errors of a simulated scan. SNRs are in dB, and None means no such error.

    With s = 10^(−SNR/20) and n standard normal, a true angle is θ·(1 + s·n) (multiplicative) or
    θ + s·n·rms(θ) (additive). The detector's two ends move by a random pair of norm s, in units
    of its length. The axis lies `centre_px` to a random side of the nominal column, and each
    view is shifted across it with standard deviation `shift_sd_px`.

    The other errors need a volume. Each view is turned, rolled and nodded by `pose_sd_deg`, scaled
    by `scale_sd` and shifted along the axis; these average zero over the views. The lean is off by
    `lean_error_deg`, and a cone's distances by the share `distance_error`, each to a random side.

    With `photons` in each pixel of the empty beam, Poisson noise replaces the Gaussian.
    """

    measurement_snr: float | None = 35.0
    angle_snr: float | None = None
    angle_model: str = "multiplicative"
    sort_angles: bool = True
    detector_snr: float | None = None
    centre_px: float = 0.0
    shift_sd_px: float = 0.0
    pose_sd_deg: float | None = None
    scale_sd: float | None = None
    shift_along_sd_px: float | None = None
    lean_error_deg: float | None = None
    distance_error: float | None = None
    photons: float | None = None

    def __post_init__(self) -> None:
        for name in ("measurement_snr", "angle_snr", "detector_snr"):
            if getattr(self, name) is not None:
                checks.finite(f"noise.{name} (dB, or null for none)", getattr(self, name))
        given = [name for name in _IN_3D if getattr(self, name) is not None]
        for name in ("centre_px", "shift_sd_px", *given):
            if checks.finite(f"noise.{name}", getattr(self, name)) < 0:
                raise InputError(f"noise.{name} cannot be negative, as {getattr(self, name)} is.")
        if self.angle_model not in ANGLE_MODELS:
            choices = " or ".join(ANGLE_MODELS)
            raise InputError(f"noise.angle_model must be {choices}, not {self.angle_model!r}.")
        checks.flag("noise.sort_angles", self.sort_angles)
        photons = 1 if self.photons is None else checks.finite("noise.photons", self.photons)
        if not 1 <= photons < 1e15:
            raise InputError(f"noise.photons must lie between 1 and 1e15, not {self.photons}.")

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The parts of the geometry that these errors touch."""
        touched = {
            "centre": self.centre_px > 0,
            "angles": self.angle_snr is not None or self.pose_sd_deg,
            "shifts": self.shift_sd_px or self.shift_along_sd_px,
            "detector": self.detector_snr is not None,
            "pose": self.pose_sd_deg or self.scale_sd,
            "lean": self.lean_error_deg,
            "distance": self.distance_error,
        }
        return tuple(name for name, wrong in touched.items() if wrong)

    def miscalibrate(self, nominal: ScanGeometry, sample: int, seed: int = 0) -> ScanGeometry:
        """The true geometry of scan number `sample`."""
        side = _stream(seed, sample, _CENTRE).choice([-1.0, 1.0])
        shifts = _stream(seed, sample, _SHIFTS).normal(0, self.shift_sd_px, nominal.views)
        offsets = self._detector_offsets(nominal.columns, _stream(seed, sample, _DETECTOR))
        flat = replace(
            nominal,
            angles_deg=self._angles(nominal.angles_deg, _stream(seed, sample, _ANGLES)),
            centre_px=nominal.centre_px + side * self.centre_px,
            shift_u_px=nominal.shift_u_px + shifts,
            column_offsets_px=nominal.column_offsets_px + offsets,
        )
        return self._posed(flat, _stream(seed, sample, _POSE))

    def measure(self, clean: Tensor, sample: int, seed: int = 0) -> Tensor:
        """`clean` with the measurement noise of scan number `sample`."""
        if self.photons is not None:
            return count_photons(clean, self.photons, _stream(seed, sample, _MEASUREMENT))
        if self.measurement_snr is None:
            return clean
        return add_noise(clean, self.measurement_snr, _stream(seed, sample, _MEASUREMENT))

    def _posed(self, flat: ScanGeometry, rng: np.random.Generator) -> ScanGeometry:
        sizes = {name: getattr(self, name) or 0.0 for name in _IN_3D}
        if not (wrong := [name for name in sizes if sizes[name]]):
            return flat
        if flat.rows is None:
            raise InputError(f"noise.{wrong[0]} needs operator=tilt, cone or laminography.")
        pose, scale, along, lean, distance = sizes.values()
        if distance and not flat.fan:
            raise InputError("noise.distance_error needs a cone beam.")
        draws = rng.standard_normal((5, flat.views))
        draws, sides = draws - draws.mean(1, keepdims=True), rng.choice([-1.0, 1.0], 2)
        angles = flat.angles_deg + pose * draws[0]
        return replace(
            flat,
            angles_deg=sorted_like(angles, flat.angles_deg) if self.sort_angles else angles,
            roll_deg=flat.roll_deg + pose * draws[1],
            nod_deg=flat.nod_deg + pose * draws[2],
            scale=flat.scale * np.exp(scale * draws[3]),
            shift_v_px=flat.shift_v_px + along * draws[4],
            lean_deg=flat.lean_deg + lean * sides[0],
            fan=flat.fan and flat.fan.scaled((1 + distance) ** sides[1]),
        )

    def _angles(self, nominal: NDArray[np.float64], rng: np.random.Generator) -> NDArray:
        if self.angle_snr is None:
            return nominal
        scale = nominal if self.angle_model == "multiplicative" else np.sqrt(np.mean(nominal**2))
        angles = nominal + scale * _amplitude(self.angle_snr) * rng.standard_normal(nominal.size)
        return sorted_like(angles, nominal) if self.sort_angles else angles

    def _detector_offsets(self, columns: int, rng: np.random.Generator) -> NDArray:
        if self.detector_snr is None:
            return np.zeros(columns)
        ends = rng.uniform(-1, 1, 2)
        first, last = ends * _amplitude(self.detector_snr) / np.linalg.norm(ends)
        return np.linspace(first, last, columns) * (columns - 1)


def sorted_like(angles: NDArray[np.float64], model: NDArray[np.float64]) -> NDArray[np.float64]:
    """A real scanner's views need not ascend."""
    return np.sort(angles)[np.argsort(np.argsort(model, kind="stable"))]


def add_noise(clean: Tensor, snr_db: float, rng: np.random.Generator) -> Tensor:
    """`clean` plus white Gaussian noise, scaled to hit `snr_db` exactly."""
    draws = rng.standard_normal(tuple(clean.shape), dtype=np.float32)
    noise = torch.from_numpy(draws).to(clean)
    return clean + noise * (_amplitude(snr_db) * clean.norm() / noise.norm())


def count_photons(clean: Tensor, photons: float, rng: np.random.Generator) -> Tensor:
    """`clean` as measured by counting, if its densest ray passes a tenth of the `photons`."""
    unit = float(clean.abs().max()) / np.log(10) or 1.0
    counts = rng.poisson(photons * np.exp(-clean.double().cpu().numpy() / unit))
    return torch.from_numpy(unit * np.log(photons / np.maximum(counts, 0.5))).to(clean)


def project(
    image: Tensor, geometry: ScanGeometry, grid: ImageGrid, backend: str = "native"
) -> Tensor:
    """Noiseless projections of an image that covers `grid`, at the image's own resolution."""
    size = image.shape[-1]
    own = ImageGrid(size, grid.width / size)
    if isinstance(grid, VolumeGrid):
        own = VolumeGrid(size, own.pixel_size, slices=image.shape[-3])
    return make_operator(backend, geometry, own)(image)


def _amplitude(snr_db: float) -> float:
    return 10 ** (-snr_db / 20)


def _stream(seed: int, sample: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng([seed, sample, purpose])
