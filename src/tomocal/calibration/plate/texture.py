"""What the views of a plate have in common, frequency by frequency, and how that is measured."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from tomocal.calibration.plate.canvas import Canvas
from tomocal.calibration.plate.unknowns import Array
from tomocal.operators.transfers import beside
from tomocal.registration.whitening import BAND

# No two views of a real specimen are more alike than this, whatever the dose.
_MOST_COHERENT = 0.97
_KNOTS_PER_OCTAVE, _OCTAVES = 1.5, 5
_BINS = 12, 6
# The priors' widths: the spectrum's bend, a view's own level and slope, and the faces' blur.
_BEND, _OWN_LEVEL, _OWN_SLOPE, _BLUR = 0.7, 1.5, 0.25, 0.7
_USUAL_BLUR = 0.08


@dataclass(frozen=True, eq=False)
class Texture:
    """A plate of random detail, `thickness` input pixels thick, whose faces blur by a share of it.

    `spectrum` is the log of signal over noise, at knots that end at the frequency `top`. Each view
    adds its `own` level and slope to it.
    """

    top: float
    spectrum: Tensor
    own: Tensor
    log_thickness: Tensor
    log_blur: Tensor

    @classmethod
    def usual(cls, views: int, thickness: float, pitch: float) -> "Texture":
        spectrum = torch.linspace(0.5, -2.0, int(_KNOTS_PER_OCTAVE * _OCTAVES) + 1)
        logs = torch.tensor([thickness, _USUAL_BLUR]).log()
        return cls(BAND / pitch, spectrum, torch.zeros(views, 2), logs[0], logs[1])

    @property
    def thickness(self) -> float:
        return float(self.log_thickness.exp())

    @property
    def blur(self) -> float:
        return float(self.log_blur.exp())

    @property
    def extent(self) -> float:
        """The thickness of a plate with sharp faces whose detail's heights scatter as widely."""
        return self.thickness * math.sqrt(1 + 12 * self.blur**2)

    def at_pitch(self, pitch: float) -> "Texture":
        top, knots = BAND / pitch, torch.arange(len(self.spectrum))
        places = top * 2 ** ((knots - knots[-1]) / _KNOTS_PER_OCTAVE)
        fading = (places / self.top).log().clamp(min=0)
        return replace(self, top=top, spectrum=self._between_knots(places) - 2 * fading)

    def coherences(self, tilts: Tensor, across: Tensor, along: Tensor) -> Tensor:
        """(view, ...): the share of a view's amplitude that comes from the specimen."""
        each = (-1, *[1] * max(across.ndim, along.ndim))
        radii = torch.hypot(across / tilts.cos().view(each), along).clamp(min=1e-3 * self.top)
        level, slope = (beside(radii, part.view(each)) for part in self.own.T)
        logits = self._between_knots(radii) + level + slope * ((radii / self.top).log() + 1)
        fading = ((1.05 - radii / self.top) / 0.1).clamp(0, 1)
        return (_MOST_COHERENT * logits.clamp(min=-20).sigmoid()).sqrt() * fading

    def likeness(self, tilts: Tensor, across: Tensor) -> Tensor:
        """(frequency, view, view): a layer at height z lies shifted by z·tan(tilt)."""
        slides = (tilts.tan()[:, None] - tilts.tan()) * across.view(-1, 1, 1)
        phases = (torch.pi * beside(slides, self.log_thickness.exp()) * slides).abs() + 1e-6
        blur = beside(slides, self.log_blur.exp())
        return phases.sin() / phases * (-2 * (blur * phases).square()).clamp(min=-30).exp()

    def _between_knots(self, radii: Tensor) -> Tensor:
        last, spectrum = len(self.spectrum) - 1, beside(radii, self.spectrum)
        places = (last + _KNOTS_PER_OCTAVE * (radii / self.top).log2()).clamp(0, last - 1e-4)
        return torch.lerp(spectrum[places.long()], spectrum[places.long() + 1], places.frac())


def correlations(coherences: Tensor, likeness: Tensor) -> Tensor:
    """From (..., view) and (..., view, view). Noise makes up the rest of each view."""
    shared = coherences[..., None] * likeness * coherences[..., None, :]
    return shared + torch.diag_embed(1 - coherences.square())


class Sample:
    """The correlations between `views`, in bins of frequency, where they all see the plate."""

    def __init__(self, canvas: Canvas, tilts: Array, views: NDArray[np.intp]) -> None:
        self._views, self._tilts = views.tolist(), torch.tensor(tilts, dtype=torch.float32)
        window = _common_window(canvas.masks[self._views])
        spectra = torch.fft.rfft2(
            canvas.values[self._views] * canvas.masks[self._views] * window
        ).cpu()
        across, along = (one.flatten().cpu() for one in canvas.frequencies())
        top = BAND / canvas.pitch
        columns, rows = (
            _bins(one.abs(), top, count) for one, count in zip((across, along), _BINS, strict=True)
        )
        strips = []
        for column in columns:
            strip = torch.view_as_real(spectra[:, column])
            flat = (strip[:, :, row].flatten(1) for row in rows)
            strips.append(torch.stack([one @ one.T for one in flat]))
        products = torch.stack(strips)
        sizes = products.diagonal(dim1=-2, dim2=-1).sqrt() + 1e-20
        self._correlations = products / sizes[..., None] / sizes[..., None, :]
        area = float(window.square().mean() ** 2 / window.pow(4).mean())
        self._counts = 2 * area * torch.outer(columns.sum(1), rows.sum(1))
        self._across, self._along = (
            (bins * one.abs()).sum(1) / bins.sum(1)
            for bins, one in ((columns, across), (rows, along))
        )
        # The window spreads each frequency over its neighbours.
        leak = torch.fft.fft(window.cpu(), dim=0).abs().square().sum(1)
        spread = torch.fft.irfft(torch.fft.rfft(columns.float()) * torch.fft.rfft(leak), len(leak))
        steps = (across * len(across) * canvas.pitch).abs().round().long()
        folded = torch.zeros(len(columns), int(steps.max()) + 1).index_add_(
            1, steps, spread.clamp(min=0)
        )
        self._fine = torch.arange(folded.shape[1]) / (len(across) * canvas.pitch)
        self._spread = folded / folded.sum(1, keepdim=True)

    def fitted(self, start: Texture, iterations: int) -> Texture:
        sizes = [len(start.spectrum), start.own.numel(), 1, 1]
        # In these units the likelihood bends about equally in every direction.
        units = torch.cat(
            [torch.full((n,), unit) for n, unit in zip(sizes, (1.0, 2.0, 0.4, 3.0), strict=True)]
        )
        first = torch.cat(
            [start.spectrum, start.own.flatten(), start.log_thickness[None], start.log_blur[None]]
        )
        moves = torch.zeros_like(first, requires_grad=True)

        def texture() -> Texture:
            spectrum, own, thickness, blur = (first + units * moves).split(sizes)
            return Texture(
                start.top,
                spectrum,
                own.view(-1, 2),
                thickness[0].clamp(-3, 12),
                blur[0].clamp(max=0),
            )

        optimiser = torch.optim.LBFGS(
            [moves], max_iter=iterations, line_search_fn="strong_wolfe", tolerance_change=0.05
        )

        def closure() -> Tensor:
            optimiser.zero_grad()
            with torch.enable_grad():
                loss = self.misfit(now := texture()) + _implausibility(now)
                loss.backward()
            return loss

        optimiser.step(closure)
        with torch.no_grad():
            return texture()

    def with_best_thickness(self, texture: Texture, side: float) -> Texture:
        tried = [
            replace(texture, log_thickness=torch.tensor(math.log(side / 2**n))) for n in range(7)
        ]
        return min(tried, key=lambda one: float(self.misfit(one)))

    def misfit(self, texture: Texture) -> Tensor:
        """Whittle's negative log-likelihood, less that of unrelated views."""
        coherences = texture.coherences(self._tilts, self._across[:, None], self._along[None])
        likeness = texture.likeness(self._tilts[self._views], self._fine)
        likeness = torch.tensordot(self._spread, likeness, 1)[:, None]
        model = correlations(coherences[self._views].permute(1, 2, 0), likeness)
        with torch.no_grad():
            root = torch.linalg.cholesky(model)
            inverse = torch.cholesky_inverse(root)
            product = inverse @ self._correlations
            logs = (
                2 * root.diagonal(dim1=-2, dim2=-1).log() + product.diagonal(dim1=-2, dim2=-1) - 1
            )
            value = (self._counts * logs.double().sum(-1)).sum() / 2
            slope = self._counts[..., None, None] / 2 * (inverse - product @ inverse)
        return value + (slope * (model - model.detach())).sum()


def _implausibility(texture: Texture) -> Tensor:
    level, slope = texture.own.T
    terms = (
        texture.spectrum.diff(n=2) / _BEND,
        texture.spectrum / 5,
        level / _OWN_LEVEL,
        slope / _OWN_SLOPE,
        (texture.log_blur - math.log(_USUAL_BLUR)) / _BLUR,
    )
    return torch.stack([term.square().sum() for term in terms]).sum() / 2


def _common_window(masks: Tensor) -> Tensor:
    seen = masks.mean(0)
    inside = (seen > 0.9 * seen.max()).cpu().numpy().astype("f4")
    widths = [max(1.0, inside.any(axis=axis).sum() / 24) for axis in (1, 0)]
    window = (2 * ndimage.gaussian_filter(inside, widths, mode="constant") - 1).clip(0)
    return beside(masks, window)


def _bins(frequencies: Tensor, top: float, count: int) -> Tensor:
    """(bin, frequency): narrow at low frequencies, and none empty."""
    which = ((frequencies / top).sqrt() * count).long()
    bins = which == torch.arange(count)[:, None]
    return bins[bins.any(1)]
