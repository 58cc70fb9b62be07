"""A beam that drifts or is uneven, scatter, and whatever an interior scan has outside the grid.

Widths are in units of the data's RMS.
"""

from functools import partial
from typing import TYPE_CHECKING

from tomocal.model.block import Array, DetectorBlock, constant
from tomocal.model.integrals import Integrals

if TYPE_CHECKING:
    from tomocal.model.model import Model


def _mean_if_shared(model: "Model", trust: Array, degree: int) -> list[Array]:
    return constant(model, trust) * (f"profile_{degree}" in model.free)


BLOCKS = (
    DetectorBlock(
        name="gain",
        label="Gain of each view",
        per_view=True,
        width=0.05,
        effect=lambda integrals: integrals.values,
        slope=lambda integrals: 1.0,
        gauge=constant,
        additive=False,
        early=True,
    ),
    *(
        DetectorBlock(
            name=f"background_{degree}",
            label=f"Background of each view, degree {degree}",
            per_view=True,
            width=0.05,
            effect=partial(Integrals.polynomial, degree=degree),
            gauge=partial(_mean_if_shared, degree=degree),
            early=degree == 0,
        )
        for degree in range(5)
    ),
    *(
        DetectorBlock(
            name=f"profile_{degree}",
            label=f"Profile of the beam, degree {degree}",
            width=0.1,
            effect=partial(Integrals.polynomial, degree=degree),
            early=degree == 0,
        )
        for degree in range(3)
    ),
)
