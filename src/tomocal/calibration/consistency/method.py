"""The paper's method behind the interface that calibration methods share."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.consistency.diagnosis import doubts
from tomocal.calibration.consistency.inputs import SUPPORTED, nonzero_scans
from tomocal.calibration.consistency.presets import Preset
from tomocal.calibration.consistency.settings import FitSettings
from tomocal.calibration.method import Observer
from tomocal.calibration.result import Calibration, Uncertainty
from tomocal.errors import DivergenceError, InputError
from tomocal.geometry import ScanGeometry
from tomocal.model.registry import check_unknowns
from tomocal.operators.cores import using_threads
from tomocal.reconstructors.base import Reconstructor
from tomocal.representations.base import RepresentationFactory


class ConsistencyMethod:
    """Learns a scan's coordinates together with a continuous model of its measurements.

    `representation` is a `Preset`, its name, or a callable that builds a `Representation` from
    `Samples`. The other arguments are those of `FitSettings`; None keeps the preset's value.
    """

    def __init__(
        self,
        representation: Preset | RepresentationFactory | str = "spline",
        *,
        consistency_weight: float | None = None,
        optimiser: str | None = None,
        max_steps: int | None = None,
        min_steps: int | None = None,
        tolerance: float | None = None,
        learning_rate: float | None = None,
        angle_learning_rate_deg: float | None = None,
        detector_learning_rate_px: float | None = None,
        detector_degree: int | None = None,
        refit: bool | None = None,
        seed: int = 0,
    ) -> None:
        if isinstance(representation, str):
            representation = Preset(representation)
        if not isinstance(representation, Preset) and not callable(representation):
            raise InputError(
                f"representation must be a preset or a callable, not {representation!r}. "
                "In a config, give it a _target_ and _partial_: true."
            )
        if type(seed) is not int:
            raise InputError(f"seed must be a whole number, not {seed!r}.")
        given = {
            "consistency_weight": consistency_weight,
            "optimiser": optimiser,
            "max_steps": max_steps,
            "min_steps": min_steps,
            "tolerance": tolerance,
            "learning_rate": learning_rate,
            "angle_learning_rate_deg": angle_learning_rate_deg,
            "detector_learning_rate_px": detector_learning_rate_px,
            "detector_degree": detector_degree,
            "refit": refit,
        }
        self.representation, self.seed = representation, seed
        self._overrides: dict[str, Any] = {k: v for k, v in given.items() if v is not None}
        FitSettings(**self._overrides)  # Refuses a wrong value now, before any data are read.

    @using_threads(None)
    def calibrate(
        self,
        projections: Tensor,
        nominal: ScanGeometry,
        reconstructor: Reconstructor,
        *,
        estimate: Collection[str] = ("angles",),
        observer: Observer | None = None,
        start: ScanGeometry | None = None,
    ) -> Calibration:
        """Fit `angles`, `detector` or both, from `start` or else `nominal`, then reconstruct."""
        scans = nonzero_scans(projections, nominal)
        unknowns = check_unknowns(estimate, SUPPORTED)
        if isinstance(self.representation, Preset):
            build, settings = self.representation.select(nominal, reconstructor, unknowns)
        else:
            build, settings = self.representation, FitSettings()
        settings = replace(settings, **self._overrides)

        # Imported here because Lightning takes seconds to load.
        from tomocal.calibration.consistency.module import CalibrationModule
        from tomocal.calibration.consistency.runner import run

        gpus = [scans.device] if scans.is_cuda else []
        with torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
            for generator in (torch.default_generator, *map(_gpu_generator, gpus)):
                generator.manual_seed(self.seed)
            module = CalibrationModule(
                projections, nominal, reconstructor, build, settings, estimate=unknowns, start=start
            )
            run(module, observer)
        with torch.no_grad():
            image = module()
        if not torch.isfinite(image).all():
            raise DivergenceError("The fit diverged in its last step. Lower the learning rates.")
        return Calibration(
            image=image.to(scans.dtype).cpu().numpy(),
            grid=reconstructor.operator.grid,
            geometry=module.geometry,
            nominal=nominal,
            uncertainty=_uncertainty(nominal, unknowns),
            used=np.ones(nominal.views, dtype=bool),
            warnings=doubts(module.measured, module.latest_losses["fitting"], unknowns),
            steps=module.steps,
        )


def _gpu_generator(device: torch.device) -> torch.Generator:
    return torch.cuda.default_generators[device.index]


def _uncertainty(nominal: ScanGeometry, unknowns: Collection[str]) -> Uncertainty:
    return replace(
        Uncertainty.filled(nominal, 0.0),
        angle_sd_deg=np.full(nominal.views, np.nan if "angles" in unknowns else 0.0),
        column_sd_px=np.full(nominal.columns, np.nan if "detector" in unknowns else 0.0),
    )
