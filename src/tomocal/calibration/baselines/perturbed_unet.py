"""A Unet trained on perturbed operators, after Gossard and Weiss."""

from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from tomocal.calibration.baselines.alternation import Alternation, Imager
from tomocal.errors import InputError
from tomocal.operators import Operator
from tomocal.reconstructors import Reconstructor, UnetReconstructor
from tomocal.reconstructors.catalogue import Folders, find_weights, training_settings, weights_file


@dataclass(frozen=True, kw_only=True)
class PerturbedUnetMethod(Alternation):
    """The geometry is fitted to the images of a Unet that was trained on wrong angles.

    With no `rounds` the Unet alone answers. Its `weights` are by default picked by geometry, first
    from `folders`. G gives only the grid.
    """

    rounds: int = 30
    relaxation: float = 0.5
    sharpness: float = 0.0
    weights: str | Path | None = None
    folders: Folders = ()

    def weights_for(self, operator: Operator) -> Path:
        weights = self.weights or find_weights(operator, None, self.folders, perturbed=True)
        if weights is None:
            raise InputError(
                "No Unet is trained on wrong angles of this scanner. Train one:\n"
                f"  tomocal train {training_settings(operator)} 'noise.angle_snr=[25,50]' out=NEW\n"
                "and then add method.folders=[NEW]."
            )
        return weights_file(weights)

    def _imager(self, scans: Tensor, operator: Operator, reconstructor: Reconstructor) -> Imager:
        unet = UnetReconstructor(operator, self.weights_for(operator))
        return lambda operator, done: unet.moved_to(operator)(scans)
