import closed_forms
import numpy as np
import pytest
import torch

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.start.beam import for_this_beam
from tomocal.geometry import ScanGeometry
from tomocal.model.model import Model

GEOMETRY = ScanGeometry(np.arange(30) * 6.0, 48)


@pytest.mark.parametrize(
    ("radius", "drift", "transmission", "profile", "finer"),
    [
        (15, 0.0, False, False, False),
        (15, 0.0, True, True, False),
        (15, 0.1, False, True, False),
        (15, 0.1, True, True, True),
        (60, 0.0, False, True, False),
    ],
)
def test_the_background_bends_only_as_far_as_it_has_cause_to(
    radius, drift, transmission, profile, finer
):
    values = torch.tensor(closed_forms.project(GEOMETRY, radius)).float()[None, :, None]
    data = Measurements(values, torch.ones_like(values))
    model = Model(GEOMETRY).only(["profile_2"])
    table = model.zeros()
    table[:, model.index["background_1"]] = np.linspace(-drift, drift, 30)
    table[:, model.index["profile_2"]] = 0.05
    model, table = for_this_beam(model, table, data, transmission)
    assert ("profile_2" in model.free) == table[:, model.index["profile_2"]].any() == profile
    assert ("background_4" in model.free) == finer
