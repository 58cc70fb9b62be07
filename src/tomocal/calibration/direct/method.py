"""The direct method behind the common interface."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from tomocal.calibration.direct.finishing import finish
from tomocal.calibration.direct.fit import fit_geometry
from tomocal.calibration.direct.measurements import Measurements
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solver import Solver
from tomocal.calibration.method import Observer
from tomocal.calibration.result import Calibration
from tomocal.calibration.unknowns import check_unknowns
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.reconstructors import Reconstructor


@dataclass(frozen=True)
class DirectMethod(DirectSettings):
    """min over x and ν of ‖y − A(ν)x‖²/σ² + priors, by Gauss–Newton in both at once.

    It needs no trained network. See docs/direct.md.
    """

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
        """See `Method.calibrate`. The reconstructor's grid must hold the whole object."""
        batch = projections.shape[: projections.ndim - len(nominal.shape)]
        if len(batch) > 1 or projections.shape[len(batch) :] != nominal.shape:
            raise InputError(
                f"Expected projections of shape {nominal.shape}, or a batch of them, "
                f"not {tuple(projections.shape)}."
            )
        if not projections.isfinite().all():
            raise InputError(
                "The projections hold NaN or infinite values; tomocal.calibrate masks them."
            )
        projections = projections.float()
        values = projections.reshape(-1, nominal.views, nominal.rows or 1, nominal.columns)
        operator = reconstructor.operator

        def picture(solver: Solver, scale: float) -> Tensor:
            volumes = solver.image.unflatten(0, (len(values), 1, -1)) * scale
            shape = (values.shape[2], *operator.image_shape[-2:])
            image = interpolate(volumes, shape, mode="trilinear").reshape(
                *batch, *operator.image_shape
            )
            return finish(image, projections, solver.geometry, reconstructor, mirrors=False)

        fit = fit_geometry(
            Measurements(values, torch.ones_like(values)),
            nominal,
            check_unknowns(estimate),
            self,
            grid=operator.grid,
            observer=observer,
            picture=picture,
        )
        image = fit.image.reshape(*batch, *operator.image_shape)
        image = finish(image, projections, fit.calibration.geometry, reconstructor, self.mirrors)
        return replace(fit.calibration, image=image.float().cpu().numpy())
