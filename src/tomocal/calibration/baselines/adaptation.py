"""Adaptation at test time: "parameterize and perturb" of Gilton, Ongie and Willett."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from tomocal.calibration.baselines.alternation import Alternation, Imager
from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.operators import Operator
from tomocal.reconstructors import Reconstructor, UnetReconstructor
from tomocal.reconstructors.storage import load_unet


@dataclass(frozen=True, kw_only=True)
class AdaptationMethod(Alternation):
    """min over the geometry and a copy w of G's weights w₀ of misfit + `proximity`·‖w − w₀‖².

    The misfit is that of A G(y) to y, as a share of the first. Each round takes one step of Adam.
    """

    rounds: int = 60
    relaxation: float = 0.5
    sharpness: float = 0.0
    learning_rate: float = 1e-6
    proximity: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("learning_rate", "proximity"):
            checks.positive(f"method.{name}", getattr(self, name))

    def _imager(self, scans: Tensor, operator: Operator, reconstructor: Reconstructor) -> Imager:
        adapted = _trainable(reconstructor).to(scans.device)
        weights = list(adapted.parameters())
        trained = [weight.detach().clone() for weight in weights]
        adam, misfits = torch.optim.Adam(weights, self.learning_rate), []

        @torch.enable_grad()
        def images(operator: Operator, done: float) -> Tensor:
            own = adapted.moved_to(operator) if isinstance(adapted, UnetReconstructor) else adapted
            found = own.refine(operator.fbp(scans))
            if done < 1:
                misfit = self._weighted(operator(found) - scans).square().sum()
                misfits.append(misfit.item())
                pairs = zip(weights, trained, strict=True)
                distance = sum((weight - start).square().sum() for weight, start in pairs)
                adam.zero_grad()
                (misfit / misfits[0] + self.proximity * distance).backward()
                adam.step()
            return found.detach()

        return images


def _trainable(reconstructor: Reconstructor) -> Reconstructor:
    has_refine = type(reconstructor).refine is not Reconstructor.refine
    if not has_refine or not any(True for _ in reconstructor.parameters()):
        raise InputError("Adaptation needs a reconstructor with weights and `refine`, like a Unet.")
    adapted = copy.deepcopy(reconstructor, {id(reconstructor.operator): reconstructor.operator})
    if isinstance(adapted, UnetReconstructor) and adapted.info.network is None:
        adapted.unet = load_unet(adapted.weights)[0]  # A frozen 3D one cannot learn.
    return adapted.eval().requires_grad_(True)
