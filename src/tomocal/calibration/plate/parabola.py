"""The likelihood near the present geometry, as a parabola for each patch of the plate."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.judge.selection import Patches
from tomocal.calibration.plate.canvas import Canvas
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.texture import Texture, correlations
from tomocal.calibration.plate.unknowns import UNKNOWNS, Array
from tomocal.operators.transfers import beside, download

_PATCHES = 64
_NODES = 12, 4


@dataclass(frozen=True, eq=False)
class Tiles:
    """A grid over the canvas. `members` are (patch, pixel) across and along."""

    members: tuple[Array, Array]
    places: list[Array]

    @classmethod
    def over(cls, canvas: Canvas, patches: int = _PATCHES) -> "Tiles":
        side = np.sqrt(np.prod(canvas.shape) / patches)
        across, along = (
            1.0 * (np.arange(length) * count // length == np.arange(count)[:, None])
            for length in canvas.shape
            for count in [max(2, round(length / side))]
        )
        return cls((across, along), canvas.places())

    def sums(self, fields: Tensor) -> Tensor:
        """(patch, view, 3): of fields·(across, along, 1)."""
        across, along = (
            beside(fields, np.stack([one, one * places]))
            for one, places in zip(self.members, self.places, strict=True)
        )
        sums = torch.einsum("aix,vxbj->abijv", across, torch.tensordot(fields, along, ([2], [2])))
        return torch.stack([sums[1, 0], sums[0, 1], sums[0, 0]], -1).flatten(0, 1)

    def moments(self) -> Array:
        """(patch, 3, 3): the sums of the products of (across, along, 1)."""
        across, along = (
            one @ places[:, None] ** np.arange(3)
            for one, places in zip(self.members, self.places, strict=True)
        )
        first, second = np.array([1, 0, 0]), np.array([0, 1, 0])
        moments = across[:, None, first[:, None] + first] * along[:, second[:, None] + second]
        return moments.reshape(-1, 3, 3)

    def seen_by(self, masks: Tensor) -> NDArray[np.bool_]:
        """(patch, view): at each one's middle."""
        across, along = (
            (one @ np.arange(one.shape[1]) / one.sum(1)).astype(int).tolist()
            for one in self.members
        )
        return (masks[:, across][:, :, along] > 0.5).flatten(1).T.cpu().numpy()


def pulls(process: Process, weighed: Tensor, canvas: Canvas, patches: Tiles) -> Array:
    """(patch, 2, view, 3): the misfit's slopes in each view's flow across and along."""
    weighed = weighed * canvas.masks
    spectra = torch.fft.rfft2(weighed)
    specimen = process.from_others(spectra)
    predicted, inside, sums = process.images(specimen), canvas.insides, []
    for frequencies in canvas.frequencies():
        slope = 1j * torch.pi * frequencies
        # The antisymmetric form, in which a view's own noise pulls no patch either way.
        field = process.images(specimen * slope).mul_(weighed)
        sums.append(
            patches.sums(
                field.addcmul_(process.images(spectra * slope), predicted, value=-1).mul_(inside)
            )
        )
    return np.stack(download(*sums), axis=1)


def unshared(pulled: Array, stiff: Array) -> Array:
    """No data oppose a flow that all views share, so whatever pulls that way must go."""
    shares = stiff.diagonal(axis1=2, axis2=3)[..., None]
    totals = shares.sum(2, keepdims=True)
    return (pulled - pulled.sum(2, keepdims=True) * shares / (totals + 1e-30)) * (totals > 0)


def stiffness(texture: Texture, tilts: Array, canvas: Canvas, seen: NDArray[np.bool_]) -> Array:
    """(patch, 2, view, view): Fisher's information on the views' shifts, for each pixel.

    `seen` is (patch, view).
    """
    angles, nodes, shares = torch.tensor(tilts, dtype=torch.float32), [], []
    for count, power in zip(_NODES, (2.2, 1.3), strict=True):
        edges = 1.05 * texture.top * torch.linspace(0, 1, count + 1) ** power
        nodes.append((edges[1:] + edges[:-1]) / 2)
        shares.append(2 * canvas.pitch * edges.diff())
    across, along = nodes[0][:, None], nodes[1][None]
    model = correlations(
        texture.coherences(angles, across, along).permute(1, 2, 0),
        texture.likeness(angles, across)[:, None],
    )
    weights = torch.stack(torch.broadcast_tensors(across, along)).mul(2 * torch.pi).square()
    weights *= torch.outer(*shares)
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    found = np.zeros((len(patterns), 2, len(tilts), len(tilts)))
    for pattern, both in zip(patterns, found, strict=True):
        if len(views := np.flatnonzero(pattern)) > 1:
            part = model[..., views[:, None], views]
            products = torch.cholesky_inverse(torch.linalg.cholesky(part)) * part
            products.diagonal(dim1=-2, dim2=-1).zero_()
            links = torch.tensordot(weights, products, 2).double()
            both[:, views[:, None], views] = (links - torch.diag_embed(links.sum(-1))).numpy()
    return found[which.ravel()]


@dataclass(frozen=True, eq=False)
class Parabola:
    """Around the unknowns `at`: `slopes` for each patch, and their common `bend`.

    `flows` and `stiff` are as they went in, and `moments` are the patches'.
    """

    at: Array
    slopes: Array
    bend: Array
    flows: Array
    stiff: Array
    moments: Array

    @classmethod
    def of(cls, at: Array, flows: Array, pulled: Array, stiff: Array, patches: Tiles) -> "Parabola":
        flat, moments = flows.reshape(2, -1, len(at)), patches.moments()
        summed = np.tensordot(stiff, moments, (0, 0)).transpose(0, 1, 3, 2, 4)
        bend = (flat.mT @ summed.reshape(2, flat.shape[1], -1) @ flat).sum(0)
        slopes = unshared(pulled, stiff).reshape(len(pulled), -1) @ flat.reshape(-1, len(at))
        return cls(at, slopes, bend, flows, stiff, moments)

    def lowest(self, prior: Prior, dropped: Collection[str] = ()) -> tuple[Array, Array]:
        """The prior's likeliest standard numbers and their covariance."""
        basis = prior.basis
        covariance = np.linalg.inv(basis.T @ self.bend @ basis + np.eye(basis.shape[1]))
        slope = self.slopes.sum(0) + self.bend @ (self._held(prior, dropped) - self.at)
        return -covariance @ (slope @ basis), covariance.astype(float)

    def likeliest(self, prior: Prior, dropped: Collection[str] = ()) -> Array:
        """Unknowns that are not free stay as they are, unless they are `dropped`."""
        return self._held(prior, dropped) + prior.basis @ self.lowest(prior, dropped)[0]

    def learnt(self, prior: Prior) -> Prior:
        """With its widths set by the errors that this parabola shows."""
        for _ in range(6):
            standard, covariance = self.lowest(prior)
            prior = prior.learnt(standard, covariance.diagonal())
        return prior

    def patches(self, prior: Prior) -> Patches:
        """For the judge, in the prior's blocks of each view, as if the other views were right."""
        names = [name for name in prior.free if UNKNOWNS[name].per_view]
        views = np.arange(self.flows.shape[1])[:, None]
        places = views + [prior.placement.places[name].start for name in names]
        flows, own = self.flows[:, views, :, places], self.stiff.diagonal(axis1=2, axis2=3)
        curvatures = np.einsum(
            "pdv,vadi,pij,vbdj->vpab", own, flows, self.moments, flows, optimize=True
        )
        return Patches(
            [UNKNOWNS[name] for name in names],
            -self.slopes[:, places].swapaxes(0, 1),
            curvatures,
            np.array([prior.widths[name] ** -2 for name in names]),
            np.zeros(len(names)),
            [prior.pinned(name) for name in names],
        )

    def _held(self, prior: Prior, dropped: Collection[str]) -> Array:
        return self.at * ~prior.placement.among([*prior.free, *dropped])
