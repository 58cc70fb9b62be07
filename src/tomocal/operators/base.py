"""What every projection backend offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.grid import VolumeGrid


class Operator(ABC):
    """y = A x: line integrals of an image, batched over leading axes and differentiable.

    Images are (..., size, size) and projections (..., view, column). With detector rows they are
    (..., row, size, size) and (..., view, row, column). Outputs live on the input's device.
    """

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid) -> None:
        self._check(geometry)
        self.geometry = geometry
        self.grid = grid

    def _check(self, geometry: ScanGeometry) -> None:
        if geometry.crosses_slices:
            raise InputError(
                "This works slice by slice, and the rays of a cone beam, of laminography or of "
                "tilted views cross slices. Only tomocal.operators.VolumeOperator takes those."
            )
        if geometry.mixes_rows:
            raise InputError(
                "An operator maps each slice to one detector row. Remove shift_v_px and "
                "axis_tilt_deg from the projections first, with tomocal.operators.level_rows."
            )

    @property
    def image_shape(self) -> tuple[int, ...]:
        plane = (self.grid.size, self.grid.size)
        return plane if self.geometry.rows is None else (self.geometry.rows, *plane)

    @property
    def volume(self) -> VolumeGrid:
        """The grid with the images' slices."""
        slices = self.image_shape[0] if self.geometry.rows else 1
        return VolumeGrid(self.grid.size, self.grid.pixel_size, slices=slices)

    def __call__(self, image: Tensor) -> Tensor:
        """A x."""
        return self._as_projections(self._project(self._flat_images(image)), image)

    def T(self, projections: Tensor) -> Tensor:
        """Aᵀ y, the transpose under plain sums: ⟨A x, y⟩ = ⟨x, Aᵀ y⟩."""
        return self._to_images(self._backproject, projections)

    def fbp(self, projections: Tensor) -> Tensor:
        """Filtered backprojection with the ramp filter."""
        return self._to_images(self._fbp, projections)

    def _flat_images(self, image: Tensor) -> Tensor:
        check_shape("image", image, self.image_shape)
        return image.reshape(-1, *image.shape[-2:])

    def _as_projections(self, flat: Tensor, image: Tensor) -> Tensor:
        sinograms = flat.reshape(*image.shape[:-2], *flat.shape[-2:])
        return sinograms if self.geometry.rows is None else sinograms.transpose(-3, -2)

    def _to_images(self, to_images: Callable[[Tensor], Tensor], projections: Tensor) -> Tensor:
        check_shape("projections", projections, self.geometry.shape)
        sinograms = projections if self.geometry.rows is None else projections.transpose(-3, -2)
        flat = to_images(sinograms.reshape(-1, *sinograms.shape[-2:]))
        return flat.reshape(*sinograms.shape[:-2], *flat.shape[-2:])

    @abstractmethod
    def _project(self, images: Tensor) -> Tensor:
        """(slice, size, size) → (slice, view, column)."""

    @abstractmethod
    def _backproject(self, sinograms: Tensor) -> Tensor:
        """(slice, view, column) → (slice, size, size)."""

    @abstractmethod
    def _fbp(self, sinograms: Tensor) -> Tensor:
        """(slice, view, column) → (slice, size, size)."""


def check_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise InputError(f"Expected {name} ending in shape {shape}, not {tuple(tensor.shape)}.")
    if not tensor.is_floating_point():
        raise InputError(f"Expected floating-point {name}, not {tensor.dtype}; call .float().")
