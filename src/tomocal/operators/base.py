"""What every projection backend offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.operators import autograd
from tomocal.operators.fields import IN_SLICES, IN_SPACE, OF_SOURCE, Packed, packed
from tomocal.operators.linear import apply_linear, is_transformed


class _Registered:
    """A class of its own, or `__new__` would hide each operator's signature."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        operator: Any = super().__new__(cls)  # Copies come this way too.
        autograd.ALIVE[id(operator)] = operator
        operator._arguments = args, kwargs
        return operator


class Operator(_Registered, ABC):
    """y = A x: line integrals of an image, batched over leading axes and differentiable.

    Images are (..., size, size) and projections (..., view, column). With detector rows they are
    (..., row, size, size) and (..., view, row, column). Outputs live on the input's device.
    Keywords replace the geometry's fields, and tensors among them get gradients.
    """

    _fields = tuple(IN_SLICES)
    _last_moved: "tuple[tuple, Operator] | None" = None

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid) -> None:
        self._check(geometry)
        self.geometry = geometry
        self.grid = grid
        self._projection_shape = geometry.shape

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

    def with_geometry(self, geometry: ScanGeometry) -> "Operator":
        """Constructed with the same other arguments, and for the same images."""
        args, kwargs = self._arguments
        if not any(one is self.geometry for one in (*args, *kwargs.values())):
            raise NotImplementedError(
                f"{type(self).__name__} is not given its geometry, so it needs a `with_geometry`."
            )

        def swapped(one: Any) -> Any:
            return geometry if one is self.geometry else one

        return type(self)(*map(swapped, args), **{k: swapped(v) for k, v in kwargs.items()})

    def __call__(self, image: Tensor, **fields: Any) -> Tensor:
        """A x."""
        if image.is_complex():
            return _by_parts(partial(Operator.__call__, self, **fields), image)
        if fields or torch.compiler.is_compiling():
            check_shape("image", image, self.image_shape)
            return autograd.applied(self, "project", image, *self._packed(fields))
        return self._forward(image)

    def T(self, projections: Tensor, **fields: Any) -> Tensor:
        """Aᵀ y, the transpose under plain sums: ⟨A x, y⟩ = ⟨x, Aᵀ y⟩."""
        if projections.is_complex():
            return _by_parts(partial(Operator.T, self, **fields), projections)
        if fields or torch.compiler.is_compiling():
            check_shape("projections", projections, self._projection_shape)
            return autograd.applied(self, "backproject", projections, *self._packed(fields))
        return self._transposed(projections)

    def fbp(self, projections: Tensor) -> Tensor:
        """Filtered backprojection with the ramp filter."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(Operator.fbp)(self, projections)
        if projections.is_complex():
            return _by_parts(partial(Operator.fbp, self), projections)
        whole = self._fbp_as_one_map if is_transformed(projections) else self._fbp
        return self._to_images(whole, projections)

    def _forward(self, image: Tensor) -> Tensor:
        return self._as_projections(self._project(self._flat_images(image)), image)

    def _transposed(self, projections: Tensor) -> Tensor:
        return self._to_images(self._backproject, projections)

    def _fbp_as_one_map(self, sinograms: Tensor) -> Tensor:
        shape = sinograms.shape[1:]

        @torch.enable_grad()
        def transposed(images: Tensor) -> Tensor:
            blank = images.new_zeros(len(images), *shape, requires_grad=True)
            return torch.autograd.grad(self._fbp(blank), blank, images)[0]

        return apply_linear(sinograms, self._fbp, transposed)

    def _packed(self, fields: dict[str, Any]) -> tuple[str, Tensor]:
        known = self._fields + tuple(OF_SOURCE) * (self.geometry.fan is not None)
        for name in fields:
            if name not in known:
                other = " VolumeOperator has it." if name in IN_SPACE else ""
                raise InputError(
                    f"This operator has no field {name!r}.{other} Choose from: {', '.join(known)}."
                )
        return " ".join(fields), packed(fields, self._projection_shape)

    def _moved(self, fields: Packed) -> "Operator":
        """The last one is kept, since the backward pass needs the same rays."""
        key, last = (*fields.names, fields.vector.tobytes()), self._last_moved
        if last is None or last[0] != key:
            self._last_moved = last = key, self.with_geometry(fields.geometry())
        return last[1]

    def _slopes(self, image: Tensor, fields: Packed) -> list[Tensor]:
        """The derivative of A x in each part of the `fields`, which hold this very geometry."""
        values, nudged = self._forward(image), fields.nudged(autograd.SMALL_MOVE)
        return [(self.with_geometry(one)._forward(image) - values) / step for one, step in nudged]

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


def _by_parts(real_map: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    return torch.complex(*real_map(torch.stack([values.real, values.imag])))


def check_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise InputError(f"Expected {name} ending in shape {shape}, not {tuple(tensor.shape)}.")
    if not tensor.is_floating_point():
        raise InputError(f"Expected floating-point {name}, not {tensor.dtype}; call .float().")
