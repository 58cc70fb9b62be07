"""What the baselines share: an image for the geometry, then a geometry for the image."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.projections import checked_scans
from tomocal.calibration.result import Calibration, Uncertainty
from tomocal.errors import DivergenceError, InputError
from tomocal.geometry import ScanGeometry, checks
from tomocal.model.registry import check_unknowns
from tomocal.operators import Operator
from tomocal.reconstructors import Reconstructor

# From the operator and the share of the rounds that are done, the (scan, ...) images.
Imager = Callable[[Operator, float], Tensor]

_UNKNOWNS = ("centre", "angles", "shifts", "detector")
# In degrees or pixels.
_NUDGE, _LONGEST_STEP = 0.05, 2.0


@dataclass(frozen=True, kw_only=True)
class Alternation(ABC):
    """Each of the `rounds` ends with a Gauss-Newton step in the geometry, times `relaxation`.

    Residuals are weighted by their frequency along the detector to the power `sharpness`.
    """

    rounds: int
    relaxation: float
    sharpness: float

    def __post_init__(self) -> None:
        if self.rounds != 0:
            checks.count("method.rounds", self.rounds)
        checks.positive("method.relaxation", self.relaxation)
        if not 0 <= checks.finite("method.sharpness", self.sharpness) <= 2:
            raise InputError(f"method.sharpness must lie between 0 and 2, not {self.sharpness}.")

    @abstractmethod
    def _imager(self, scans: Tensor, operator: Operator, reconstructor: Reconstructor) -> Imager:
        pass

    @torch.no_grad()
    def calibrate(
        self,
        projections: Tensor,
        nominal: ScanGeometry,
        reconstructor: Reconstructor,
        *,
        estimate: Collection[str] = ("angles",),
        observer: Observer | None = None,
    ) -> Calibration:
        """Fit any of `centre`, `angles`, `shifts` and `detector`, and reconstruct."""
        scans, unknowns = checked_scans(projections, nominal), check_unknowns(estimate, _UNKNOWNS)
        if not scans.flatten(1).any(1).all():
            raise InputError("A scan is all zero, so it says nothing about the geometry.")
        operator = reconstructor.operator.with_geometry(nominal)
        imager = self._imager(scans, operator, reconstructor)
        for done in range(self.rounds + 1):
            images = imager(operator, done / self.rounds if self.rounds else 1.0)
            if not images.isfinite().all():
                raise DivergenceError(f"The fit diverged in round {done}. Take shorter steps.")
            answer = images if scans.ndim == projections.ndim else images[0]
            if observer:
                loss = {"loss": float((operator(images) - scans).square().mean())}
                observer(Progress(done, self.rounds, operator.geometry, loss, answer.clone))
            if done < self.rounds:
                operator = self._moved(operator, images, scans, unknowns)
        return Calibration(
            answer.cpu().numpy(),
            operator.grid,
            operator.geometry,
            nominal,
            Uncertainty.filled(nominal, np.nan),
            np.ones(nominal.views, bool),
            steps=self.rounds,
        )

    def _weighted(self, values: Tensor) -> Tensor:
        """Their squares sum to the misfit."""
        columns = values.shape[-1]
        gains = (torch.fft.rfftfreq(columns).to(values) + 1 / columns) ** (self.sharpness / 2)
        return torch.fft.irfft(torch.fft.rfft(values) * gains, columns)

    def _moved(
        self, operator: Operator, images: Tensor, scans: Tensor, unknowns: Collection[str]
    ) -> Operator:
        for field, shape, per_view in _changes(operator.geometry, unknowns):
            start, predicted = getattr(operator.geometry, field), operator(images)
            nudged = replace(operator.geometry, **{field: start + _NUDGE * shape})
            slopes = self._weighted(operator.with_geometry(nudged)(images) - predicted) / _NUDGE
            pull, curvature = (
                (slopes * other).transpose(0, 1).flatten(int(per_view)).sum(-1).cpu().numpy()
                for other in (self._weighted(scans - predicted), slopes)
            )
            step = self.relaxation * pull / np.maximum(curvature, 1e-30)
            change = shape * step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            operator = operator.with_geometry(replace(nudged, **{field: start + change}))
        return operator


def _changes(
    geometry: ScanGeometry, unknowns: Collection[str]
) -> list[tuple[str, np.ndarray | float, bool]]:
    """The field that changes, in what shape, and whether by its own amount in each view."""
    stretch = np.linspace(-1, 1, geometry.columns)
    changes: dict[str, list[tuple[str, np.ndarray | float, bool]]] = {
        "centre": [("centre_px", 1.0, False)],
        "shifts": [("shift_u_px", 1.0, True)],
        "detector": [("column_offsets_px", shape, False) for shape in (1.0, stretch)],
        "angles": [("angles_deg", 1.0, True)],
    }
    return [change for name in changes if name in unknowns for change in changes[name]]
