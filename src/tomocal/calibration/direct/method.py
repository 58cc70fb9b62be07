"""The direct method behind the common interface."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from tomocal.calibration.direct.comparison import fit_image
from tomocal.calibration.direct.data.source import InMemory
from tomocal.calibration.direct.finishing import finish
from tomocal.calibration.direct.fit import Task
from tomocal.calibration.direct.projection import needs_volume
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.stages import fit_source
from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.projections import checked_scans
from tomocal.calibration.result import Calibration
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.model import Model
from tomocal.model.registry import check_unknowns
from tomocal.operators.cores import using_threads
from tomocal.operators.likeness import gives_line_integrals
from tomocal.reconstructors import Reconstructor


@dataclass(frozen=True)
class DirectMethod(DirectSettings):
    """min over x and ν of ‖y − A(ν)x‖²/σ² + priors, by Gauss–Newton in both at once.

    It needs no trained network. See docs/direct.md.
    """

    @torch.no_grad()
    @using_threads(None)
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
        scans = checked_scans(projections, nominal)
        batch, projections = projections.shape[: -len(nominal.shape)], projections.float()
        values = scans.reshape(-1, nominal.views, nominal.rows or 1, nominal.columns)
        operator, asked = reconstructor.operator, check_unknowns(estimate)
        if not gives_line_integrals(operator, projections.device):
            raise InputError(
                f"The direct method fits line integrals, and {type(operator).__name__} measures "
                "something else. Use method=consistency."
            )
        grid = operator.volume if needs_volume(Model.asked_for(nominal, asked)) else operator.grid
        if isinstance(grid, VolumeGrid) and len(values) > 1:
            raise InputError("A fit in 3D takes one scan at a time. Set shared=1.")

        def picture(solver: Solver, scale: float) -> Tensor:
            volumes = solver.image.unflatten(0, (len(values), 1, -1)) * scale
            shape = (operator.volume.slices, grid.size, grid.size)
            image = interpolate(volumes, shape, mode="trilinear").reshape(
                *batch, *operator.image_shape
            )
            geometry = replace(solver.geometry, rows=nominal.rows)
            return finish(image, projections, geometry, reconstructor, mirrors=False)

        def watch(progress: Progress) -> None:
            assert observer is not None
            observer(replace(progress, geometry=replace(progress.geometry, rows=nominal.rows)))

        source = InMemory(values, nominal)
        task = Task(self, False, grid, watch if observer else None, picture)
        found = fit_source(source, asked, task)
        geometry, image = found.geometry, projections.new_tensor(found.image)
        if not len(image):
            data = source.read(slice(None), slice(None)).without_views(~found.used)
            image = fit_image(data, geometry, self, grid).image
        image = finish(
            image.reshape(*batch, *operator.image_shape),
            projections,
            geometry,
            reconstructor,
            self.mirrors,
        )
        return replace(found, image=image.float().cpu().numpy(), geometry=geometry, nominal=nominal)
