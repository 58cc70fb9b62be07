"""An image by the trained network that the user names."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.image_settings import ImageSettings
from tomocal.calibration.result import Imaging, Regularisation
from tomocal.errors import InputError
from tomocal.fingerprints import fingerprint
from tomocal.geometry import ScanGeometry
from tomocal.reconstructors.catalogue import weights_file
from tomocal.reconstructors.data_steps import DataSteps
from tomocal.reconstructors.own_network import Network
from tomocal.reconstructors.regularised import Problem
from tomocal.reconstructors.regularised.strength import predicts_better
from tomocal.reconstructors.storage import load_unet
from tomocal.reconstructors.unet import rms
from tomocal.workflow.regularised import Windows

INVENTS = (
    "The image was sharpened by a trained Unet, which can invent detail in objects unlike its "
    "training data. Set unet=false for an image without it."
)


@dataclass(frozen=True, eq=False, repr=False)
class NamedUnet:
    """A 3D network divides all slabs by one `scale`, or they would show seams."""

    unet: Network
    data_steps: int
    name: str
    scale: float | None = None

    @classmethod
    def of(cls, wanted: ImageSettings, geometry: ScanGeometry) -> "NamedUnet | None":
        if isinstance(wanted.unet, bool):
            return None
        unet, info = load_unet(path := weights_file(wanted.unet), wanted.network)
        if unet.dimensions == 3 and (geometry.rows or 1) == 1:
            raise InputError(f"{path} holds a 3D network, and the scan has one slice.")
        return cls(unet.frozen(), info.data_steps, path.name)

    @torch.no_grad()
    def __call__(self, problem: Problem, chosen: Regularisation) -> Tensor:
        return self.image(problem, problem.values) / problem.grid.pixel_size

    def image(self, problem: Problem, values: Tensor) -> Tensor:
        """Per pixel length."""
        fbp = _fbp(problem, values)
        unet = self.unet.to(fbp.device)
        if unet.dimensions == 2:
            scales = rms(fbp)[:, None]
            network = partial(_by_slices, unet, scales)
        else:
            network = partial(_as_volume, unet, fbp.new_tensor(self.scale))
        return DataSteps(problem.operator, self.data_steps).around(network, fbp)

    def __repr__(self) -> str:
        sums = [float(one.double().sum()) for one in self.unet.state_dict().values()]
        return f"NamedUnet({fingerprint(sums, self.data_steps, self.scale)})"


@torch.no_grad()
def named_imaging(windows: Windows, row: int, named: NamedUnet) -> tuple[Imaging, bool]:
    """And whether it predicts held-out views better than total variation does."""
    problem, chosen = windows.problem(windows.nearest(row)), windows.chosen
    named = replace(named, scale=float(rms(_fbp(problem, problem.values)[None])))

    def predict(views: Tensor) -> Tensor:
        return problem.operator(named.image(problem, views))

    wins = predicts_better(predict, problem, chosen.strength, chosen.contrast)
    how = "better" if wins else "worse"
    reason = f"{named.name} predicts held-out views {how} than total variation."
    return Imaging("unet", reason, chosen, network=named), wins


def _fbp(problem: Problem, values: Tensor) -> Tensor:
    return problem.first_image(values, np.ones(problem.geometry.views, bool))


def _by_slices(unet: Network, scales: Tensor, volume: Tensor) -> Tensor:
    return torch.cat([unet(one[None], scale) for one, scale in zip(volume, scales, strict=True)])


def _as_volume(unet: Network, scale: Tensor, volume: Tensor) -> Tensor:
    return unet(volume[None], scale)[0]
