"""Radial MRI with unknown spoke angles and gradient delays. extending.md explains it.

python radial_mri.py FIGURE.png [KSPACE.npy]
"""

import sys
from functools import partial

import finufft
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

from tomocal.calibration.consistency import CalibrationModule, FitSettings
from tomocal.representations import Axis, Spline

NUFFT = {"eps": 1e-6, "nthreads": 1, "upsampfac": 2.0}


class Sample(torch.autograd.Function):
    """Images (coil, x, y) → their spectra at k (2, point), in radians per pixel."""

    @staticmethod
    def forward(ctx, images, k):
        ctx.save_for_backward(images, k)
        values = finufft.nufft2d2(*plain(k), plain(images.cdouble()), isign=-1, **NUFFT)
        return torch.from_numpy(values).to(images)

    @staticmethod
    def backward(ctx, gradient):
        images, k = ctx.saved_tensors
        size, in_k = images.shape[-1], None
        if ctx.needs_input_grad[1]:
            ramp = -1j * (torch.arange(size) - size // 2)
            slopes = torch.stack([Sample.apply(images * one, k) for one in (ramp[:, None], ramp)])
            in_k = (slopes * gradient.conj()).real.sum(1)
        return Spread.apply(gradient, k, size), in_k


class Spread(torch.autograd.Function):
    """The adjoint of Sample."""

    @staticmethod
    def forward(ctx, values, k, size):
        ctx.k = k
        images = finufft.nufft2d1(*plain(k), plain(values.cdouble()), (size, size), **NUFFT)
        return torch.from_numpy(images).to(values)

    @staticmethod
    def backward(ctx, gradient):
        return Sample.apply(gradient, ctx.k), None, None


def plain(tensor):
    return tensor.detach().resolve_conj().contiguous().numpy()


def points(angles_deg, radii, samples):
    """(2, spoke, sample), from polar coordinates that are a grid or scattered."""
    turns = torch.deg2rad(angles_deg if angles_deg.ndim > 1 else angles_deg[:, None])
    return 2 * torch.pi / samples * torch.stack([radii * turns.cos(), radii * turns.sin()])


def scan(images, k):
    return Sample.apply(images, k.flatten(1)).unflatten(1, k.shape[1:])


class Spokes(nn.Module):
    """The coordinates: each spoke has its own angle, and a 2×2 matrix of delays shifts them all."""

    def __init__(self, angles_deg, radii):
        super().__init__()
        self.angles_deg, self.radii, self.sideways = angles_deg, radii, True
        self.turns_deg = nn.Parameter(torch.zeros_like(angles_deg))
        self.delays = nn.Parameter(angles_deg.new_zeros(3))  # x, y, across; in samples

    def forward(self):
        # Turning all spokes alike only turns the image.
        angles = (self.angles_deg + self.turns_deg - self.turns_deg.mean())[:, None]
        cos, sin, (x, y, xy) = angles.deg2rad().cos(), angles.deg2rad().sin(), self.delays
        along = self.radii + x * cos**2 + y * sin**2 + 2 * xy * cos * sin
        across = self.sideways * ((y - x) * cos * sin + xy * (cos**2 - sin**2)) + 1e-9
        side = torch.where(along < 0, -1, 1)
        swing = torch.atan2(side * across, side * along).rad2deg()
        return [angles + swing, side * along.hypot(across)]


class LeastSquares(nn.Module):
    """The reconstructor, by conjugate gradients, for an object `size` pixels across."""

    def __init__(self, angles_deg, radii, size, steps=12):
        super().__init__()
        self.k, self.size, self.steps = points(angles_deg, radii, radii.shape[-1]), size, steps
        places = torch.arange(self.size) - self.size // 2
        self.disc = places[:, None] ** 2 + places**2 <= (self.size / 2) ** 2
        self.areas = radii.abs().clamp(min=0.5).float()  # Spokes crowd at the centre.

    def operator(self, images):
        return scan(images, self.k)

    def forward(self, kspace):
        residual = way = self.adjoint(kspace)
        images = torch.zeros_like(way)
        for _ in range(self.steps):
            product, before = self.adjoint(self.operator(way)), residual.norm() ** 2
            length = before / (way.conj() * product).real.sum()
            images, residual = images + length * way, residual - length * product
            way = residual + residual.norm() ** 2 / before * way
        return images

    def adjoint(self, kspace):
        values = (self.areas * kspace / self.k.numel()).flatten(1)
        return self.disc * Spread.apply(values, self.k.flatten(1), self.size)


class ImageModel(nn.Module):
    """A representation that is consistent by construction: the spectrum of an image."""

    def __init__(self, samples, size):
        super().__init__()
        first = LeastSquares(*samples.nodes, size)(torch.complex(*samples.values.chunk(2)))
        k = torch.fft.fftfreq(size) * size
        self.gains = (k[:, None].hypot(k) + 0.5).sqrt()  # These even out the fit's curvature.
        self.spectra = nn.Parameter(torch.view_as_real(torch.fft.fft2(first) / self.gains))

    def forward(self, coordinates):
        images = torch.fft.ifft2(self.gains * torch.view_as_complex(self.spectra))
        values = scan(images, points(*coordinates, coordinates[1].shape[-1]))
        return torch.cat([values.real, values.imag])


def calibrate(kspace, size, method, turns=True):
    """The Spokes of (coil, spoke, sample), by the paper's objective or by the `image` model."""
    angles, radii = nominal(*kspace.shape[1:])
    axes = Axis(angles, 180 / len(angles), period=360, moves=True), Axis(radii, moves=True)
    spokes, G = Spokes(angles, radii), LeastSquares(angles, radii, size)
    R, weight = (partial(ImageModel, size=size), 0) if method == "image" else (Spline, 20)
    # The angles wait, or they would bend to hide the delays. And the spokes first move only along
    # themselves: near the centre a sideways move is a large turn, which traps a polar spline.
    for steps, sideways, turning in ((40, False, False), (100, True, False), (160, True, turns)):
        spokes.sideways, spokes.turns_deg.requires_grad = sideways, turning
        settings = FitSettings(consistency_weight=weight, max_steps=steps, tolerance=0, refit=False)
        module = CalibrationModule(kspace, axes, G, R, settings, coordinates=spokes, mirrored=True)
        R = partial(lambda learnt, samples: learnt, module.fit().representation)
    return spokes.requires_grad_(False)


def simulate(seed=0, spokes=128, samples=128, delays=(0.5, -0.5, 0.1)):
    """A scan at 35 dB of ellipses with a smooth phase, and its true Spokes."""
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(*[np.linspace(-1, 1, samples)] * 2, indexing="ij")
    outline = (x / 0.7) ** 2 + (y / 0.9) ** 2 < 1
    image = 0.3 * outline
    for u, v, a, b in rng.uniform([-0.7, -0.9, 0.03, 0.03], [0.7, 0.9, 0.2, 0.2], (40, 4)):
        image[outline & (((x - u) / a) ** 2 + ((y - v) / b) ** 2 < 1)] = rng.random()
    image = torch.from_numpy(image * np.exp(1j * (x + y**2))).to(torch.complex64)
    true = Spokes(*nominal(spokes, samples)).requires_grad_(False)
    true.turns_deg += torch.from_numpy(rng.normal(0, 1, spokes))
    true.delays += torch.tensor(delays)
    # The object spans half of the readout, on pixels half as wide as the reconstruction's.
    kspace = scan(image[None], points(*true(), 2 * samples))
    noise = torch.from_numpy(rng.normal(size=(*kspace.shape, 2)) @ [1, 1j]).to(kspace)
    return kspace + noise * (10 ** (-35 / 20) * kspace.norm() / noise.norm()), true


def nominal(spokes, samples):
    radii = torch.arange(samples).double() - (samples - 1) / 2
    return torch.arange(spokes).double() * 180 / spokes, radii


def errors(found, true):
    """The RMS errors of the angles in degrees, and of the delays in samples."""
    turns = found.turns_deg - true.turns_deg
    return float(turns.std()), float((found.delays - true.delays).square().mean().sqrt())


def calibrate_measured(kspace, method):
    """From the spokes' middles, which hold most of the signal. The object may fill the readout.

    Free angles would bend to explain what the model lacks, such as an uneven field.
    """
    middle = kspace.shape[-1] // 2
    spokes = calibrate(kspace[..., middle - 32 : middle + 32], 64, method, turns=False)
    spokes.radii = nominal(*kspace.shape[1:])[1]
    return spokes


def main(figure_path, kspace_path=None):
    if kspace_path is None:
        (kspace, true), size = simulate(), 64
        fit = partial(calibrate, kspace, size)
    else:
        kspace, true = torch.from_numpy(np.load(kspace_path)).transpose(0, 1), None
        size, fit = kspace.shape[-1], partial(calibrate_measured, kspace)
    found = {"nominal": Spokes(*nominal(*kspace.shape[1:])).requires_grad_(False)}
    found |= {method: fit(method) for method in ("spline", "image")}
    figure, panels = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    for panel, (name, spokes) in zip(panels, found.items(), strict=True):
        image = LeastSquares(*spokes(), size)(kspace).norm(dim=0)
        panel.imshow(image, cmap="gray", vmin=0, vmax=image.quantile(0.995))
        panel.set(title=name, xticks=[], yticks=[])
        print(f"{name}: delays {spokes.delays.numpy().round(2)} samples", end="")
        print("; errors {:.3f}° and {:.3f} samples".format(*errors(spokes, true)) if true else "")
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(*sys.argv[1:])
