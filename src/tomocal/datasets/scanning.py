"""The noiseless scan of an image that may be finer than an operator's grid."""

from torch import Tensor

from tomocal.datasets.simulation import project
from tomocal.datasets.transforms import resize
from tomocal.geometry import ScanGeometry
from tomocal.operators import Operator
from tomocal.operators.likeness import gives_line_integrals


def scan_finely(
    operator: Operator, images: Tensor, geometry: ScanGeometry, backend: str = "native"
) -> Tensor:
    """An operator with physics of its own makes the scans itself, on its own grid."""
    if not gives_line_integrals(operator, images.device):
        return operator.with_geometry(geometry)(resize(images, operator.image_shape))
    grid, slices = operator.grid, operator.image_shape[:-2]
    if geometry.crosses_slices or geometry.mixes_rows:
        grid, slices = operator.volume, (round(slices[0] * images.shape[-1] / grid.size),)
    return project(resize(images, (*slices, *images.shape[-2:])), geometry, grid, backend)
