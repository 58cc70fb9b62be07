"""How long the operators take on a device, and how long ASTRA's CUDA kernels do."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomocal.errors import TomocalError
from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry
from tomocal.geometry.astra_import import imported_astra
from tomocal.geometry.vectors import space_vectors
from tomocal.operators.base import Operator
from tomocal.operators.fourier import fastest_operator
from tomocal.operators.volume.operator import VolumeOperator

Jobs = dict[str, Callable[[], Tensor]]

_MOST_ROUNDS, _ENOUGH_SECONDS = 5, 2.0
# ASTRA interpolates otherwise. Beyond this it would not be doing the same job.
_LIKE_ASTRA = 0.05


def timed_operators(size: int, views: int) -> dict[str, Operator]:
    """For a cube. The cone has a half angle of 14°, and magnifies it twice."""
    turn, grid = np.arange(views) * 360 / views, ImageGrid(size)
    cone = ScanGeometry(turn, size, size, pixel_size=2, fan=ConeBeam(2 * size, 4 * size))
    slices = fastest_operator(ScanGeometry(turn / 2, size, size), grid)
    return {"Slices": slices, "Cone": VolumeOperator(cone, grid)}


def phantom(operator: Operator, device: torch.device) -> Tensor:
    """A smooth ball off the axis, on which different discretisations agree."""
    z, y, x = (torch.linspace(-1, 1, side, device=device) for side in operator.image_shape)
    return (0.4 - (z[:, None, None] - 0.1) ** 2 - (y[:, None] - 0.2) ** 2 - (x + 0.1) ** 2).relu()


def own_jobs(operator: Operator, image: Tensor) -> Jobs:
    views = operator(image)
    return {
        "projection": lambda: operator(image),
        "backprojection": lambda: operator.T(views),
        "filtered backprojection": lambda: operator.fbp(views),
    }


def astra_seconds(operator: Operator, device: torch.device) -> dict[str, float]:
    if not _has_astra_kernels(device):
        raise TomocalError("its 3D kernels need CUDA.")
    image = phantom(operator, device)
    with _astra_jobs(operator, image) as jobs:
        theirs, ours = jobs["projection"](), operator(image)
        if not (apart := float((theirs - ours).norm() / ours.norm())) < _LIKE_ASTRA:
            raise TomocalError(f"its projections differ from ours by {apart:.0%}.")
        return {job: seconds(run) for job, run in jobs.items()}


def _has_astra_kernels(device: torch.device) -> bool:
    return device.type == "cuda" and bool(imported_astra("Timing it").use_cuda())


@contextmanager
def _astra_jobs(operator: Operator, image: Tensor) -> Iterator[Jobs]:
    """On tensors that stay on the GPU, as ours do."""
    astra, (views, rows, columns) = imported_astra("Timing ASTRA"), operator.geometry.shape
    kind = "cone_vec" if operator.geometry.fan else "parallel3d_vec"
    scanner = astra.create_proj_geom(kind, rows, columns, space_vectors(operator.geometry))
    cube = astra.create_vol_geom(*image.shape[1:], len(image))
    sinograms, back = image.new_zeros(rows, views, columns), torch.zeros_like(image)
    with ExitStack() as made:

        def linked(name: str, geometry: dict[str, Any], values: Tensor) -> int:
            made.callback(astra.data3d.delete, number := astra.data3d.link(name, geometry, values))
            return int(number)

        def job(name: str, key: str, volume: Tensor, out: Tensor) -> Callable[[], Tensor]:
            data = {"ProjectionDataId": scan, key: linked("-vol", cube, volume)}
            options = {"GPUindex": image.device.index or 0}
            number = astra.algorithm.create({"type": name, "option": options, **data})
            made.callback(astra.algorithm.delete, number)

            def run() -> Tensor:
                astra.algorithm.run(number)
                return out

            return run

        scan = linked("-sino", scanner, sinograms)
        jobs = {
            "projection": job("FP3D_CUDA", "VolumeDataId", image, sinograms.transpose(0, 1)),
            "backprojection": job("BP3D_CUDA", "ReconstructionDataId", back, back),
        }
        if operator.geometry.fan:
            jobs["filtered backprojection"] = job("FDK_CUDA", "ReconstructionDataId", back, back)
        _wait_for(back)  # ASTRA has streams of its own.
        yield jobs


def seconds(job: Callable[[], Tensor]) -> float:
    """The median, after a first run that compiles."""
    _wait_for(job())
    times: list[float] = []
    while len(times) < _MOST_ROUNDS and sum(times) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        _wait_for(job())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _wait_for(values: Tensor) -> None:
    values[(0,) * values.ndim].item()
