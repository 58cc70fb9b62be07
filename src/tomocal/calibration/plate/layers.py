"""The plate as layers whose detail is strong in some places and absent in others.

A few vesicles, fibres or beads often outweigh all else. If each may lie at any height, as in
`Process`, their true heights pass for slow errors of the geometry.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage, special
from torch import Tensor

from tomocal.calibration.plate.canvas import Canvas
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.texture import Texture
from tomocal.calibration.plate.unknowns import Array
from tomocal.operators.transfers import beside

# In the canvas's pixels: layers so close that no two views alias them, and the map's blur.
_SPACING, _BLUR = 1.25, 2.0
# The layers span this many thicknesses, and at least this share of the view.
_THICKNESSES, _LEAST_DEPTH = 2.2, 0.45
_OUTSIDE, _DAMPING = 0.1, 0.1
_ITERATIONS, _TOLERANCE = 12, 0.03


def layer_heights(texture: Texture, size: float, pitch: float) -> Array:
    depth = max(_THICKNESSES * texture.extent, _LEAST_DEPTH * size)
    count = int(depth / (_SPACING * pitch)) + 1
    return (np.arange(count) - (count - 1) / 2) * _SPACING * pitch


class Layers(Process):
    """Starts with the texture's even plate, and a little beyond its faces."""

    def __init__(self, texture: Texture, tilts: Array, canvas: Canvas, heights: Array) -> None:
        super().__init__(texture, tilts, canvas)
        slides = beside(canvas.values, np.outer(heights, np.tan(tilts)))
        phases = 2 * torch.pi * canvas.frequencies()[0][:, :, None] * slides
        self._onto_layers = torch.complex(phases.cos(), phases.sin())
        self._onto_views = self._onto_layers.mH.resolve_conj().contiguous()
        self._shares = self.coherences.square()
        blur = 2**0.5 * texture.blur * texture.thickness + canvas.pitch
        faces = special.erf((heights[:, None] + texture.thickness * np.array([0.5, -0.5])) / blur)
        profile = (faces[:, 0] - faces[:, 1]) / 2 + _OUTSIDE
        self.variances = beside(canvas.values, profile / profile.sum())[:, None, None]

    def learn(self, canvas: Canvas, weighed: Tensor | None, seed: int, times: int) -> Tensor:
        """Raise the variance where the views show more than views drawn from the model do."""
        generator = torch.Generator().manual_seed(seed)
        for done in range(times):
            weighed = self.weighed(canvas, weighed, _ITERATIONS, _TOLERANCE)
            drawn = self.weighed(
                replace(canvas, values=self._drawn(generator)), None, 8, _TOLERANCE
            )
            found = self._energy(weighed * canvas.masks, _BLUR)
            expected = self._energy(drawn * canvas.masks, _BLUR * (1 if done else 3))
            floor = _DAMPING * expected.mean()
            self.variances = self.variances * (found + floor) / (expected + floor)
        assert weighed is not None
        return weighed

    def from_others(self, spectra: Tensor) -> Tensor:
        layers = self._smeared(spectra).mul_(self.variances)
        return self._projected(layers).sub_(spectra * self._shares)

    def _smeared(self, spectra: Tensor) -> Tensor:
        weighted = (spectra * self.coherences).transpose(0, 1)
        return self.images((self._onto_layers @ weighted).transpose(0, 1))

    def _projected(self, layers: Tensor) -> Tensor:
        spectra = torch.fft.rfft2(layers).transpose(0, 1)
        return (self._onto_views @ spectra).transpose(0, 1).mul_(self.coherences)

    def _drawn(self, generator: torch.Generator) -> Tensor:
        layers, noise = (
            torch.randn(len(like), *self._shape, generator=generator).to(like.device)
            for like in (self.variances, self.coherences)
        )
        specimen = self._projected(layers * self.variances.sqrt())
        return self.images(specimen + torch.fft.rfft2(noise) * (1 - self._shares).sqrt())

    def _energy(self, weighed: Tensor, blur: float) -> Tensor:
        squares = self._smeared(torch.fft.rfft2(weighed)).square_().cpu().numpy()
        widths = blur / _SPACING, blur, blur
        return beside(weighed, ndimage.gaussian_filter(squares, widths, mode="nearest", truncate=3))
