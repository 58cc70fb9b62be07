"""The interface that calibration methods share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.reconstructors.base import Reconstructor


@dataclass(frozen=True)
class Progress:
    """The state of a running fit. `image` computes the current reconstruction when called."""

    step: int
    max_steps: int
    geometry: ScanGeometry
    losses: Mapping[str, float]
    image: Callable[[], Tensor]


Observer = Callable[[Progress], None]


class Method(Protocol):
    def calibrate(
        self,
        projections: Tensor,
        nominal: ScanGeometry,
        reconstructor: Reconstructor,
        *,
        estimate: Collection[str] = ("angles",),
        observer: Observer | None = None,
    ) -> Calibration:
        """Fit the unknowns named in `estimate`, then reconstruct.

        `projections` has `nominal.shape`, or one more leading axis for scans that share a
        geometry; the image then has that axis too. The reconstructor's operator gives the image
        grid, and may have more views than were measured.
        """
        ...
