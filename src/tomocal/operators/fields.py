"""Tensors in place of a geometry's fields, packed into one vector for autograd."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry

Array = NDArray[np.float64]
# In pixels, for differences of the rays themselves, which are in double precision.
TINY_MOVE = 1e-5


class Field(NamedTuple):
    """`per` is "view", "column" or "scan". Each of those has values of this `shape`.

    `pixel` is a change that moves the detector's rim by about one, and leaves a valid geometry.
    """

    per: str
    pixel: Callable[[Any], float]
    shape: tuple[int, ...] = ()


def _share(geometry: ScanGeometry) -> float:
    return 2 / max(geometry.shape[1:])


def _turn(geometry: ScanGeometry) -> float:
    return math.degrees(_share(geometry))


IN_SLICES = {
    "angles_deg": Field("view", _turn),
    "centre_px": Field("scan", lambda _: 1.0),
    "shift_u_px": Field("view", lambda _: 1.0),
    "column_offsets_px": Field("column", lambda _: 1.0),
    "pixel_size": Field("scan", lambda scan: _share(scan) * scan.pixel_size),
}
IN_SPACE = {
    "shift_v_px": Field("view", lambda _: 1.0),
    "axis_tilt_deg": Field("scan", _turn),
    "roll_deg": Field("view", _turn),
    "scale": Field("view", _share),
    "lean_deg": Field("scan", _turn),
    "nod_deg": Field("view", _turn),
    "detector_axes": Field("view", _share, (3, 2)),
    "height": Field("view", lambda scan: scan.pixel_size_at_axis),
    "source_offset": Field("view", lambda scan: scan.pixel_size_at_axis),
}
OF_SOURCE = {
    "source_origin": Field("scan", lambda scan: -_share(scan) * scan.fan.source_origin),
    "source_detector": Field("scan", lambda scan: _share(scan) * scan.fan.source_detector),
}
FIELDS = IN_SLICES | IN_SPACE | OF_SOURCE


def part_shapes(names: Sequence[str], shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Of the vector's parts, to go with projections of `shape`. A ray has one number in each."""
    shapes = {"view": (shape[0], *[1] * len(shape[1:])), "column": (shape[-1],), "scan": ()}
    fields = [FIELDS[name] for name in names]
    return [shapes[field.per] for field in fields for _ in range(math.prod(field.shape))]


def packed(fields: Mapping[str, Any], shape: Sequence[int]) -> Tensor:
    """On the CPU, where the rays are traced. One value serves all views or columns."""
    parts = [torch.zeros(0, dtype=torch.float64, device="cpu")]
    for name, given in fields.items():
        per, _, each = FIELDS[name]
        count = {"view": shape[0], "column": shape[-1], "scan": 1}[per]
        if not isinstance(given, Tensor):
            given = torch.from_numpy(np.array(given, np.float64))
        if given.shape not in (each, (1, *each), (count, *each)) or given.is_complex():
            shapes = f"{each}" if per == "scan" else f"{(count, *each)} or {each}"
            raise InputError(f"{name} must be real, of shape {shapes}, not {tuple(given.shape)}.")
        parts.append(given.cpu().double().expand(count, *each).reshape(count, -1).T.flatten())
    return torch.cat(parts)


@dataclass(frozen=True, eq=False)
class Packed:
    """The fields of `nominal` that have these `names`, with the values in `vector`."""

    nominal: ScanGeometry
    names: Sequence[str]
    vector: Array

    def geometry(self, change: Array | float = 0.0) -> ScanGeometry:
        parts = iter(self._split(self.vector + change))
        fields: dict[str, Any] = {}
        for name in self.names:
            per, _, each = FIELDS[name]
            values = np.stack([next(parts) for _ in range(math.prod(each))], 1).reshape(-1, *each)
            fields[name] = float(values[0]) if per == "scan" else values
        if fan := self.nominal.fan:
            fields["fan"] = replace(fan, **{n: fields.pop(n) for n in OF_SOURCE if n in fields})
        return replace(self.nominal, **fields)

    def nudged(self, pixels: float) -> Iterator[tuple[ScanGeometry, float]]:
        """With each part in turn changed by a step of about so many `pixels`, and that step."""
        for index, step in enumerate(pixels * self._pixels):
            change = np.zeros_like(self.vector)
            self._split(change)[index][:] = step
            yield self.geometry(change), float(step)

    def along(self, change: Array, pixels: float) -> tuple[ScanGeometry, float]:
        """After the multiple of `change` that moves about so many `pixels`, and that multiple."""
        moves = [np.abs(part).max() for part in self._split(change)] / np.abs(self._pixels)
        step = pixels / (float(moves.max()) or 1.0)
        return self.geometry(step * change), step

    @property
    def _pixels(self) -> Array:
        fields = [FIELDS[name] for name in self.names]
        return np.concatenate([np.full(f.shape, f.pixel(self.nominal)).ravel() for f in fields])

    def _split(self, vector: Array) -> list[Array]:
        sizes = [math.prod(shape) for shape in part_shapes(self.names, self.nominal.shape)]
        return np.split(vector, np.cumsum(sizes)[:-1])
