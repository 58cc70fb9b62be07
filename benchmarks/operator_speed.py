"""Projection plus backprojection against ASTRA's CPU code, and the cost of gradients.

python benchmarks/operator_speed.py
"""

import astra
import numpy as np
import torch
from timing import median_seconds

from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator, VolumeOperator, fastest_operator


def compare(size, views, rounds):
    geometry, grid = half_turn_scan(size, views)
    operator, image = NativeOperator(geometry, grid), torch.rand(size, size)
    volume = astra.create_vol_geom(size, size)
    angles = np.deg2rad(geometry.angles_deg)
    scanner = astra.create_proj_geom("parallel", geometry.pixel_size, geometry.columns, angles)
    theirs = astra.OpTomo(astra.create_projector("linear", scanner, volume))
    works = [lambda: operator.T(operator(image)), lambda: theirs.BP(theirs.FP(image.numpy()))]
    ours, astras = median_seconds(works, rounds)
    print(f"{size}²: {1e3 * ours:.1f} ms against {1e3 * astras:.1f}, {astras / ours:.1f}×")


def gradients(name, operator, batch=(), rounds=9):
    """Each call has new angles, as in a fit, and so includes tracing the rays."""
    image = torch.rand(*batch, *operator.image_shape, requires_grad=True)
    nominal, weights = torch.tensor(operator.geometry.angles_deg), operator(image.detach())

    def angles():
        return nominal + torch.randn_like(nominal)

    works = [
        lambda: operator(image.detach()),
        lambda: operator(image.detach(), angles_deg=angles()),
        lambda: operator(image, angles_deg=angles().requires_grad_()).backward(weights),
    ]
    fixed, moved, both = median_seconds(works, rounds)
    print(
        f"{name}: {1e3 * both:.1f} ms with both gradients, {both / moved:.1f}× the same call "
        f"without, and {both / fixed:.1f}× a projection with fixed rays"
    )


if __name__ == "__main__":
    compare(128, 90, rounds=50)
    compare(512, 360, rounds=3)
    gradients("128²", NativeOperator(*half_turn_scan(128, 90)), rounds=50)
    gradients("16 of 128²", NativeOperator(*half_turn_scan(128, 90)), [16])
    gradients("512²", NativeOperator(*half_turn_scan(512, 360)))
    gradients("512², Fourier", fastest_operator(*half_turn_scan(512, 360)))
    fan = ScanGeometry(range(360), 384, pixel_size=2, fan=FanBeam(600, 1200))
    gradients("256², fan", NativeOperator(fan, ImageGrid(256)))
    cone = ScanGeometry(range(0, 360, 2), 128, 128, pixel_size=2, fan=ConeBeam(400, 800))
    gradients("128³, cone", VolumeOperator(cone, ImageGrid(128)), rounds=3)
