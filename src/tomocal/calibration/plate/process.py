"""The views on the canvas as one Gaussian process: its covariance, and its inverse."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.plate.canvas import Canvas
from tomocal.calibration.plate.texture import Texture
from tomocal.operators.conjugate import conjugate_gradients
from tomocal.operators.cores import leave_cores_to_others
from tomocal.operators.transfers import beside


class Process:
    """C = γ R γ + 1 − γ² at each frequency, for coherences γ and the views' likeness R."""

    def __init__(self, texture: Texture, tilts: NDArray[np.float64], canvas: Canvas) -> None:
        self._shape, (across, along) = canvas.shape, canvas.frequencies()
        angles, half = beside(canvas.values, tilts), across[: len(across) // 2 + 1].abs()
        order = torch.arange(len(across), device=across.device)
        mirrored = torch.minimum(order, len(across) - order)
        coherences = texture.coherences(angles, half, along[None])
        likeness = texture.likeness(angles, half)
        self.coherences = coherences[:, mirrored]
        self._links = (likeness - torch.eye(len(tilts), device=likeness.device))[mirrored]

        # If signal over noise were a view's factor times a frequency's, one basis would invert C
        # for all frequencies along the axis. That is nearly so, and good enough to precondition.
        ratios = coherences.square() / (1 - coherences.square())
        by_view = ratios.mean(2, keepdim=True) + 1e-12
        by_frequency = ratios.sum(0, keepdim=True) / by_view.sum(0, keepdim=True)
        roots = by_view.sqrt().transpose(0, 1)
        values, vectors = torch.linalg.eigh(roots * likeness * roots.mT)
        self._vectors = vectors[mirrored]
        self._gains = (1 / (1 + values.clamp(min=0).T[..., None] * by_frequency))[:, mirrored]
        self._scales = (1 + by_view * by_frequency).sqrt()[:, mirrored]

    def weighed(
        self, canvas: Canvas, start: Tensor | None, iterations: int, tolerance: float
    ) -> Tensor:
        """C⁻¹ applied to what the views see, by conjugate gradients; zero elsewhere."""
        masks = canvas.masks
        unseen = 1 - masks.square()

        def masked(of_spectra: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
            leave_cores_to_others()
            spectra = of_spectra(torch.fft.rfft2(values * masks))
            return self.images(spectra).mul_(masks).addcmul_(unseen, values)

        residual = canvas.values * masks
        solution = torch.zeros_like(residual) if start is None else start * (masks > 0)
        if start is not None:
            residual -= masked(self._covariance, solution)
        precondition, enough = partial(masked, self._nearly_inverse), tolerance**2 * masks.sum()
        return (
            solution
            + conjugate_gradients(
                lambda way: [masked(self._covariance, way)],
                residual,
                iterations,
                precondition,
                lambda _: enough,
            )[0]
        )

    def from_others(self, spectra: Tensor) -> Tensor:
        """(C − 1) on the spectra of weighed views: what the others say of each."""
        return _mixed(self._links, spectra * self.coherences).mul_(self.coherences)

    def images(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft2(spectra, self._shape)

    def _covariance(self, spectra: Tensor) -> Tensor:
        return self.from_others(spectra).add_(spectra)

    def _nearly_inverse(self, spectra: Tensor) -> Tensor:
        modes = _mixed(self._vectors.mT, spectra.mul_(self._scales)).mul_(self._gains)
        return _mixed(self._vectors, modes).mul_(self._scales)


def _mixed(matrices: Tensor, spectra: Tensor) -> Tensor:
    """(across, view, view) times (view, across, along)."""
    real = torch.view_as_real(spectra).flatten(2).transpose(0, 1)
    return torch.view_as_complex((matrices @ real).unflatten(2, (-1, 2))).transpose(0, 1)
