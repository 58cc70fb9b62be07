"""G as a frozen Unet after FBP."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor, nn

from tomocal.errors import InputError, TomocalWarning
from tomocal.geometry import checks
from tomocal.operators import Operator
from tomocal.reconstructors.base import Reconstructor
from tomocal.reconstructors.catalogue import Folders, find_weights, require_weights, weights_file
from tomocal.reconstructors.data_steps import DataSteps
from tomocal.reconstructors.own_network import NetworkFactory
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.storage import load_unet
from tomocal.reconstructors.unet import rms


class UnetReconstructor(Reconstructor):
    """G(y) = Unet(FBP(y)), frozen, for data of any magnitude.

    Without `weights`, they are picked by geometry and `measurement_snr` or `photons` from
    `folders`, the folders in TOMOCAL_WEIGHTS and the package; `trained_views` picks those for
    another number of views. Weights used outside what they were trained for warn. Those of your
    own `network` need its class, the class's dotted name, or a module to load them into.
    """

    def __init__(
        self,
        operator: Operator,
        weights: str | Path | None = None,
        *,
        measurement_snr: float | None = None,
        folders: Folders = (),
        trained_views: int | None = None,
        photons: float | None = None,
        network: str | NetworkFactory | nn.Module | None = None,
    ) -> None:
        super().__init__(operator)
        if weights is None:
            wanted = operator if trained_views is None else _with_views(operator, trained_views)
            weights = require_weights(
                wanted, measurement_snr, folders, photons=photons, own_network=network is not None
            )
        self.weights = weights_file(weights)
        unet, self.info = load_unet(self.weights, network)
        if unet.dimensions != len(operator.image_shape):
            raise InputError(
                f"{self.weights} holds a {unet.dimensions}D Unet, and the scan is "
                f"{len(operator.image_shape)}D. Name other weights, or none to have them picked."
            )
        if mismatches := self.info.scope.mismatches(operator, measurement_snr, photons):
            message = f"The Unet {self.weights.name} was trained for {'; '.join(mismatches)}."
            warnings.warn(f"{message} Its images may be worse.", TomocalWarning, stacklevel=2)
        self.unet = unet.frozen()
        self._steps = DataSteps(operator, self.info.data_steps)

    def moved_to(self, operator: Operator) -> "UnetReconstructor":
        """The same network, whose data steps must be those of the FBP that it is given."""
        moved = copy.copy(self)
        moved.operator, moved._steps = operator, DataSteps(operator, self.info.data_steps)
        return moved

    def refine(self, fbp_image: Tensor) -> Tensor:
        if fbp_image.is_complex():
            raise InputError("A Unet takes real images. Use Fbp or LeastSquares for complex ones.")
        weight = next(self.unet.parameters())
        if weight.device != fbp_image.device:
            self.unet.to(fbp_image.device)
        images = fbp_image.reshape(-1, *fbp_image.shape[-self.unet.dimensions :]).to(weight.dtype)
        refined = self._steps.around(partial(self.unet, scale=rms(images)), images)
        return refined.reshape(fbp_image.shape).to(fbp_image.dtype)


def fitting_unet(
    operator: Operator, measurement_snr: float | None = None, folders: Folders = ()
) -> UnetReconstructor | None:
    """A Unet trained for this geometry and noise level, or None if there is none."""
    weights = find_weights(operator, measurement_snr, folders)
    return None if weights is None else UnetReconstructor(operator, weights)


def _with_views(operator: Operator, views: int) -> Operator:
    """The same scanner with `views` evenly spaced views over the same range."""
    scope = Scope.of(operator, 0, 0)
    fractions = (np.arange(checks.count("trained_views", views)) + 0.5) / views - 0.5
    angles = scope.middle_deg + fractions * scope.span_deg
    geometry = replace(operator.geometry.select_views([0] * views), angles_deg=angles)
    return operator.with_geometry(geometry)
