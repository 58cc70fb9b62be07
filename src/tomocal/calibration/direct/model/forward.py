"""How an image meets the data: slice by slice on levelled rows, or on a `VolumeGrid` in 3D."""

from torch import Tensor

from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.parameters import Parameters
from tomocal.calibration.direct.model.slopes import Slopes, VolumeSlopes
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.operators import NativeOperator, VolumeOperator, fastest_operator

Projector = NativeOperator | VolumeOperator


def image_shape(level: Measurements, grid: ImageGrid) -> tuple[int, int, int]:
    """Of one scan."""
    slices = grid.slices if isinstance(grid, VolumeGrid) else level.values.shape[2]
    return slices, grid.size, grid.size


def observed(
    level: Measurements, geometry: ScanGeometry, grid: ImageGrid
) -> tuple[Tensor, Tensor, Projector]:
    """The measurements and their weights as (view, slice or row, column), and their operator."""
    if isinstance(grid, VolumeGrid):
        own = bin_geometry(geometry, level.factor, in_3d=True)
        return (
            level.values[0],
            level.weights[0],
            VolumeOperator(own, grid, grid.slices, grid.middle),
        )
    values, weights, flat = level.sinograms(geometry)
    return values, weights, fastest_operator(flat, grid)


def slopes_of(
    image: Tensor,
    operator: Projector,
    level: Measurements,
    geometry: ScanGeometry,
    parameters: Parameters,
) -> Slopes | VolumeSlopes:
    where, moves = (level, geometry, parameters.peak), parameters.moves
    if not moves:
        return VolumeSlopes(operator(image), *where, {})
    if isinstance(operator, NativeOperator):
        integrals, by_angle, by_shift = operator.derivatives(image)
        return Slopes(integrals, *where, by_angle, by_shift / level.factor)
    units = {move.field: 1 / level.factor if move.unit == "px" else 1.0 for move in moves}
    if geometry.fan and "source_detector" in units:
        units["source_detector"] = geometry.fan.source_detector
    integrals, *planes = operator.derivatives(image, list(units))
    scaled = (plane.mul_(unit) for plane, unit in zip(planes, units.values(), strict=True))
    return VolumeSlopes(integrals, *where, dict(zip(units, scaled, strict=True)))
