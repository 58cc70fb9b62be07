"""What the user asks of the image. Checked without torch, so that a mistake shows at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry, checks
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.fbp_weights import FILTERS
from tomocal.geometry.vectors import slice_count

RECONSTRUCTIONS = ("auto", "fbp", "regularised", "learnt")


@dataclass(frozen=True)
class ImageSettings:
    """docs/images.md describes each field."""

    reconstruction: str = "auto"
    thickness: float | str | None = None
    strength: float | None = None
    filter: str | None = None
    box: Sequence[int] | None = None
    unet: Any = field(default=True, kw_only=True)
    network: Any = field(default=None, kw_only=True)
    time: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("reconstruction", self.reconstruction, RECONSTRUCTIONS)
        if self.thickness is not None and self.thickness != "auto":
            checks.positive("thickness, if it is not auto,", self.thickness)
        if self.strength is not None:
            checks.positive("strength", self.strength)
        if self.time is not None and not 0 <= checks.finite("time", self.time) <= 1:
            raise InputError(f"time is a share of the scan, from 0 to 1, not {self.time!r}.")
        if self.filter is not None:
            checks.choice("filter", self.filter, FILTERS)
        if self.box is not None:
            object.__setattr__(self, "box", _checked_box(self.box))
        if isinstance(self.unet, PathLike):
            object.__setattr__(self, "unet", str(self.unet))
        elif not isinstance(self.unet, str):
            object.__setattr__(self, "unet", bool(self.unet))

    @property
    def method(self) -> str:
        """The `reconstruction`. Who sets only one method's own setting wants that method."""
        if self.reconstruction != "auto" or (self.strength is None) == (self.filter is None):
            return self.reconstruction
        return "fbp" if self.filter else "regularised"

    def check_box(self, nominal: ScanGeometry) -> None:
        """Refuse before the fit a box that lies outside any image that it could lead to."""
        is_full_turn = covered_arc_deg(nominal.angles_deg, 360.0)[1] == 360.0
        rows, side = slice_count(nominal), nominal.columns
        widest = (2 if is_full_turn else 1) * side
        if self.box and (self.box[0] >= rows or max(self.box[2::2]) >= widest):
            raise InputError(
                f"box={list(self.box)} lies outside the image of {rows} × {side} × {side} voxels. "
                "It counts those that rows, columns and bin leave, from 0."
            )


def _checked_box(box: object) -> tuple[int, ...]:
    ends = checks.indices("box", box)
    if len(ends) != 6 or any(a >= b for a, b in zip(ends[::2], ends[1::2], strict=True)):
        raise InputError(
            f"box must be [Z0,Z1,Y0,Y1,X0,X1], each pair ascending and its end excluded, not "
            f"{box!r}. One sinogram's image is slice 0."
        )
    return ends
