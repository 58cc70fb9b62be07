"""How freely the background may bend, once a first fit has shown whether the beam drifts."""

import numpy as np

from tomocal.calibration.direct.data.extent import is_contained
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.model.block import DetectorBlock
from tomocal.model.model import Model, Table

# In units of the data's RMS.
_STEADY = 0.01
_UNEVEN = "background_1", "background_2"
_FINER = "background_3", "background_4", "profile_3", "profile_4"
_PROFILE = "profile_1", "profile_2"


def usual_blocks(model: Model, transmission: bool) -> set[str]:
    """Those of the detector. A beam that passes through the object is not shaded on one side."""
    names = {block.name for block in model.blocks if isinstance(block, DetectorBlock)}
    return names - {*_FINER, *["shading"] * transmission}


def for_this_beam(
    model: Model, table: Table, data: Measurements, transmission: bool
) -> tuple[Model, Table]:
    """A beam that drifts unevenly gets finer curves.

    A round image imitates a shared profile, so that is given up where nothing could cause one.
    """
    drifts = (
        float(
            np.linalg.norm(
                table[data.used_views()][:, [model.index[name] for name in _UNEVEN]].std(0)
            )
        )
        > _STEADY
    )
    if drifts and transmission:
        return model.freeing(_FINER), table
    if drifts or transmission or not is_contained(data):
        return model, table
    table = table.copy()
    table[:, [model.index[name] for name in _PROFILE]] = 0
    return model.without(_PROFILE), table
