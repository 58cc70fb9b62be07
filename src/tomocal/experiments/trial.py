"""Simulating, calibrating and scoring scans that share one geometry."""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tomocal.calibration.method import Method, Observer
from tomocal.datasets.scanning import scan_finely
from tomocal.datasets.simulation import Noise
from tomocal.datasets.transforms import mask_to_disc, resize
from tomocal.experiments import scores
from tomocal.experiments.trace import ErrorTrace, Point
from tomocal.geometry import ScanGeometry
from tomocal.reconstructors import Reconstructor

_INITIAL_NAMES = {
    "angle_error_deg": "angle_error_initial_deg",
    "detector_error": "detector_error_initial",
    "centre_error_px": "centre_error_initial_px",
    "shift_error_px": "shift_error_initial_px",
    "landmark_error_px": "landmark_error_initial_px",
    "roll_error_deg": "roll_error_initial_deg",
    "nod_error_deg": "nod_error_initial_deg",
    "lean_error_deg": "lean_error_initial_deg",
    "distance_error": "distance_error_initial",
}


@dataclass(frozen=True)
class Outcome:
    """A row of scores for each scan, the fit's error curve, and each kind of image by name."""

    rows: list[dict[str, Any]]
    curve: list[Point]
    images: dict[str, Tensor]


@dataclass(frozen=True)
class Trial:
    """How scans are simulated and calibrated.

    `reconstructor` is G for the measured views and gives the baseline and the oracle. The method
    gets `final_reconstructor` instead if there is one, which may have more views. `estimate`
    defaults to what `noise` miscalibrates, or else to the angles.
    """

    method: Method
    reconstructor: Reconstructor
    noise: Noise
    final_reconstructor: Reconstructor | None = None
    estimate: Collection[str] | None = None
    simulator: str = "native"
    disc: bool = False
    seed: int = 0

    def run(
        self,
        images: Mapping[int, Tensor],
        observer: Observer | None = None,
        on_point: Callable[[Point], None] | None = None,
        trace_snr: bool = False,
    ) -> Outcome:
        """Scan `images`, keyed by sample number and at any resolution, with one true geometry."""
        operator = self.reconstructor.operator
        nominal = operator.geometry
        true = self.noise.miscalibrate(nominal, min(images), self.seed)
        objects = {n: mask_to_disc(image) if self.disc else image for n, image in images.items()}
        truth = resize(torch.stack(list(objects.values())), operator.image_shape)
        measured = self._scan(objects, true)

        sort = self.noise.sort_angles
        trace = ErrorTrace(true, sort, truth if trace_snr else None, on_point, observer)
        start = time.perf_counter()
        result = self.method.calibrate(
            measured if len(images) > 1 else measured[0],
            nominal,
            self.final_reconstructor or self.reconstructor,
            estimate=self._unknowns,
            observer=trace,
        )
        seconds = time.perf_counter() - start - trace.seconds

        with torch.no_grad():
            pictures = {
                "truth": truth,
                "fbp": operator.fbp(measured),
                "baseline": self.reconstructor(measured),
                "calibrated": torch.from_numpy(result.image.copy()).to(truth).reshape(truth.shape),
                "oracle": self.reconstructor(self._scan(objects, nominal)),
            }
        initial = scores.geometry_errors(nominal, true, sort)
        shared = {
            **{name: initial[key] for key, name in _INITIAL_NAMES.items() if key in initial},
            **scores.geometry_errors(result.geometry, true, sort),
            "angle_coverage": scores.angle_coverage(result, true),
            "steps": int(result.steps),
            "seconds_per_scan": seconds / len(images),
            "verdict": result.verdict,
            "warnings": " ".join(result.warnings),
        }
        rows = [
            {"index": sample, **_image_scores({k: v[i] for k, v in pictures.items()}), **shared}
            for i, sample in enumerate(images)
        ]
        return Outcome(rows, trace.finish(), pictures)

    @property
    def _unknowns(self) -> Collection[str]:
        if self.estimate is None:
            return self.noise.unknowns or ("angles",)
        return (self.estimate,) if isinstance(self.estimate, str) else tuple(self.estimate)

    def _scan(self, objects: Mapping[int, Tensor], geometry: ScanGeometry) -> Tensor:
        operator, images = self.reconstructor.operator, torch.stack(list(objects.values()))
        pairs = zip(scan_finely(operator, images, geometry, self.simulator), objects, strict=True)
        return torch.stack([self.noise.measure(scan, n, self.seed) for scan, n in pairs])


def _image_scores(images: Mapping[str, Tensor]) -> dict[str, float]:
    truth = images["truth"]
    row = {}
    for kind in ("fbp", "baseline", "calibrated", "oracle"):
        tag = "" if kind == "calibrated" else f"_{kind}"
        row[f"snr{tag}_db"] = scores.snr_db(images[kind], truth)
        if kind in ("baseline", "calibrated"):
            row[f"psnr{tag}_db"] = scores.psnr_db(images[kind], truth)
            row[f"ssim{tag}"] = scores.ssim(images[kind], truth)
    return row
