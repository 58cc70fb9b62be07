"""On a free path the detector turns apart from the source in every view.

Beyond a view's pose, that changes only its perspective.
"""

from functools import partial
from typing import TYPE_CHECKING

from tomocal.geometry.travel import is_free_path
from tomocal.model.block import RayBlock, constant
from tomocal.model.blocks.slant import slanted

if TYPE_CHECKING:
    from tomocal.model.model import Model


def _lacks(model: "Model") -> str:
    is_free = model.nominal.is_cone and is_free_path(model.nominal)
    return "" if is_free else "Only a cone on a free path has it."


_OfView = partial(
    RayBlock,
    unit="°",
    width=2.0,
    per_view=True,
    gauge=constant,
    longest_step=10.0,  # In a narrow cone, a pixel's worth would turn the detector edge-on.
    asked_by=("pose",),
    lacks=_lacks,
)
BLOCKS = (
    _OfView(
        name="yaws",
        label="Yaws of the detector",
        apply=lambda geometry, degrees: slanted(geometry, degrees, 0.0),
    ),
    _OfView(
        name="pitches",
        label="Pitches of the detector",
        apply=lambda geometry, degrees: slanted(geometry, 0.0, degrees),
    ),
)
