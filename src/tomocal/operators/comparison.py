"""Each kernel's work on a small input, so that two implementations of it can be compared.

The sizes are odd and span several of a GPU's tiles. The inputs are the same every time.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry
from tomocal.operators.rays import trace
from tomocal.operators.volume.facets import Facets

# Single precision alone makes about a hundredth of this.
TOLERANCE = 1e-3
_SIZE, _SLICES, _ROWS, _COLUMNS, _ANGLES = 35, 9, 7, 67, [10.0, 45.0, 200.0]

Random = Callable[..., Tensor]


class Case(NamedTuple):
    label: str
    outputs: Callable[[Callable[..., Any], Random], Iterator[Tensor]]
    """From the kernel, and a source of random tensors."""

    def run(self, kernel: Callable[..., Any], device: torch.device) -> list[np.ndarray]:
        generator = np.random.default_rng(0)

        def random(*shape: int) -> Tensor:
            return torch.from_numpy(generator.standard_normal(shape, np.float32)).to(device)

        with torch.no_grad():
            return [output.cpu().numpy() for output in self.outputs(kernel, random)]


def difference(found: list[np.ndarray], expected: list[np.ndarray]) -> float:
    """The largest one, as a share of its output's largest value. Infinite for what is no number."""
    pairs = zip(found, expected, strict=True)
    shares = [np.abs(one - other).max() / np.abs(other).max() for one, other in pairs]
    return float(np.nan_to_num(np.max(shares), nan=np.inf, posinf=np.inf))


def _rays() -> Iterator[Any]:
    for fan in (None, FanBeam(90, 100)):
        geometry = ScanGeometry(_ANGLES, _COLUMNS, pixel_size=0.7, centre_px=31.17, fan=fan)
        yield trace(geometry, ImageGrid(_SIZE))


def _facets() -> Iterator[tuple[Facets, tuple[int, ...]]]:
    from tomocal.operators.volume.operator import VolumeOperator  # It imports this module.

    beam, nods = ConeBeam(90, 150), np.array([3.0, -2, 60])
    cone = ScanGeometry(_ANGLES, _COLUMNS, _ROWS, pixel_size=1.1, fan=beam, nod_deg=nods)
    operator = VolumeOperator(cone, ImageGrid(_SIZE), _SLICES)
    return ((facets, operator.image_shape) for facets in operator._facets)


def _maps() -> np.ndarray:
    """Of filtered views, as in `volume.fdk`. They reach past every edge."""
    one = np.array([[-5, 0.9, 1.4, 0], [-1.5, 0.02, 0.03, 0.9], [0.9, 0.004, -0.002, 0]])
    return one * np.random.default_rng(0).uniform(0.9, 1.1, (len(_ANGLES), 3, 4))


def _flat_maps() -> np.ndarray:
    return _maps()[:, ::2, :3].reshape(-1, 6)


def _ray_sums(kernel: Callable[..., Any], random: Random) -> Iterator[Tensor]:
    for derivatives, rays in enumerate(_rays()):
        # Slopes jump between pixels, where rounding may decide. Those of a ramp do not.
        images = random(2, _SIZE, _SIZE) if not derivatives else _ramps(random)
        yield from kernel(rays, images, bool(derivatives))


def _ramps(random: Random) -> Tensor:
    first, by_row, by_column = random(3, 2, 1, 1)
    line = torch.linspace(-1, 1, _SIZE + 2, dtype=first.dtype, device=first.device)[1:-1]
    rounded = (1 - line**2) * (1 - line[:, None] ** 2)
    return rounded**2 * (first + by_row * line[:, None] + by_column * line)


def _spread(kernel: Callable[..., Any], random: Random) -> Iterator[Tensor]:
    return (kernel(rays, random(2, len(_ANGLES), _COLUMNS)) for rays in _rays())


def _project(kernel: Callable[..., Any], random: Random) -> Iterator[Tensor]:
    for moment, orders in enumerate([[(0, 0)], [(1, 0), (0, 1)]]):
        views = 0 * random(len(orders), len(_ANGLES), _ROWS, _COLUMNS)
        for facets, shape in _facets():
            kernel(facets, random(*shape), orders, bool(moment), views)
        yield views


def _backproject(kernel: Callable[..., Any], random: Random) -> Iterator[Tensor]:
    for facets, shape in _facets():
        volume = random(*shape)
        kernel(facets, random(len(_ANGLES), _ROWS, _COLUMNS), volume)
        yield volume


def _once(call: Callable[[Callable[..., Any], Random], Tensor]) -> Any:
    return lambda kernel, random: iter([call(kernel, random)])


CASES = {
    ("slices", "ray_sums"): Case("Projection of slices, and its derivatives", _ray_sums),
    ("slices", "spread"): Case("Backprojection of slices", _spread),
    ("slices", "smear"): Case(
        "FBP", _once(lambda run, random: run(_flat_maps(), _SIZE, random(2, 3, _COLUMNS)))
    ),
    ("slices", "collect"): Case(
        "Gradient of FBP",
        _once(lambda run, random: run(_flat_maps(), _COLUMNS, random(2, _SIZE, _SIZE))),
    ),
    ("volume", "project"): Case("Projection in 3D, and its derivatives", _project),
    ("volume", "backproject"): Case("Backprojection in 3D", _backproject),
    ("volume", "smear"): Case(
        "FDK",
        _once(lambda run, random: run([(random(_ROWS, 3, _COLUMNS), _maps())], _SLICES, _SIZE)),
    ),
    ("volume", "collect"): Case(
        "Gradient of FDK",
        _once(lambda run, random: run(_maps(), _ROWS, _COLUMNS, random(_SLICES, _SIZE, _SIZE))),
    ),
}
