"""The level on which a large fit's error bars are sampled."""

import pytest
import torch

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.evidence.review import Review
from tomocal.calibration.direct.solve.pyramid import Level, pyramid
from tomocal.geometry import ImageGrid


@pytest.mark.parametrize("size", [257, 438, 512])
def test_replicates_see_a_quarter_of_the_columns_however_the_grid_rounds(size):
    """With an eighth, slow errors were overstated, and shrinking them left angles a third worse."""
    ones = torch.ones(1, 1800, 1, 512)
    levels = pyramid(Level(Measurements(ones, ones), ImageGrid(size, 1.0), 0.1))
    budget = Review(None, None, levels, None, None, {})._budget
    assert min(level.data.factor for level in levels if level.samples <= budget) == 4
