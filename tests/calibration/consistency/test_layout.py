from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tomocal.calibration.consistency.layout import Layout
from tomocal.errors import InputError
from tomocal.geometry import FanBeam, ScanGeometry

HALF, FULL = np.arange(0, 180, 4), np.arange(0, 360, 4)


@pytest.mark.parametrize(
    ("angles", "settings", "periodic", "mirrored"),
    [
        (HALF, {}, True, True),
        (FULL, {}, True, True),
        (np.arange(-60, 61, 4), {}, False, False),
        (HALF, {"centre_px": 3}, False, False),
        (FULL, {"centre_px": 3}, True, False),
        (HALF, {"fan": FanBeam(50, 100)}, False, False),
        (FULL, {"fan": FanBeam(50, 100)}, True, False),
    ],
)
def test_the_angles_wrap_only_where_the_scan_closes(angles, settings, periodic, mirrored):
    layout = Layout(ScanGeometry(angles, 11, **settings))
    assert (layout.periodic, layout.mirrored) == (periodic, mirrored)


@given(first=st.floats(-720, 17000), seed=st.integers(0, 99))
def test_any_labelling_of_an_arc_gives_one_unbroken_axis_and_maps_back(first, seed):
    rng = np.random.default_rng(seed)
    along = rng.permutation(np.r_[np.arange(0, 121, 5.0), 0, 60])
    nominal = ScanGeometry(first + along + 360 * rng.integers(-2, 3, along.size), 9)
    layout = Layout(nominal)
    angles, columns = layout.tensors(nominal, "a scan", torch.device("cpu"))

    assert layout.spacing == pytest.approx(5, abs=1e-4)
    np.testing.assert_allclose(angles - angles.min(), along, atol=1e-6)
    moved = layout.geometry(angles + 0.5, columns - 0.25)
    np.testing.assert_allclose(moved.angles_deg, nominal.angles_deg + 0.5)
    np.testing.assert_allclose(moved.column_offsets_px, -0.25)


def test_what_is_no_product_grid_or_out_of_reach_is_refused():
    nominal = ScanGeometry(np.arange(0, 90, 5), 9)
    with pytest.raises(InputError, match="align_projections"):
        Layout(nominal).check_reach(replace(nominal, shift_u_px=1.0))
    with pytest.raises(InputError, match="angles run from"):
        Layout(nominal).check_reach(ScanGeometry(HALF, 9))
    with pytest.raises(InputError, match="columns run from"):
        Layout(nominal).check_reach(ScanGeometry(nominal.angles_deg, 19))
    with pytest.raises(InputError, match="distinct angles"):
        Layout(ScanGeometry([0, 0, 90, 360, 450], 9))
