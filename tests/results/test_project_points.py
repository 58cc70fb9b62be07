"""A small ball's place in the image, carried to the views, against where they show it."""

from dataclasses import replace

import closed_forms
import numpy as np
import pytest
from scipy.ndimage import center_of_mass
from troubled_cones.scanner import VIEWS, Scanner

import tomocal
from tomocal.geometry import ConeBeam, FanBeam, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.landmarks import pixels_of
from tomocal.model.registry import BLOCKS
from tomocal.results import Result
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry

ANGLES = np.arange(VIEWS) * 6.0
SHAKE = np.random.default_rng(0).normal(0, 0.7, (2, VIEWS))
STACK = ScanGeometry(ANGLES, 48, 40, centre_px=24.7, shift_u_px=SHAKE[0])
TILTED = replace(STACK, shift_v_px=SHAKE[1], axis_tilt_deg=3)
BALL = [(1.0, (0.4, -0.25, 0.2), (0.2, 0.2, 0.2), 0)]
CONE = {"pixel_size": 2, "fan": ConeBeam(150, 300)}


def middle(values):
    return np.array(center_of_mass((values - values.max() / 4).clip(0)))


def known(views, geometry, **settings):
    beam = (
        {"beam": "cone" if geometry.is_cone else "fan", "pixel_size": 2, **vars(geometry.fan)}
        if geometry.fan
        else {}
    )
    thickness = settings.pop("thickness", None)
    scan = scan_from_arrays(
        views, ANGLES, signal="line_integrals", stripes=False, **beam | settings
    )
    geometry = bin_geometry(geometry, scan.binning)
    return Result.from_fit(scan, apply_geometry(scan, geometry, "fbp", thickness))


@pytest.mark.parametrize(
    ("geometry", "settings"),
    [
        (replace(STACK, rows=None, column_offsets_px=np.linspace(-1, 1, 48) ** 2), {}),
        (replace(STACK, pixel_size=2, fan=FanBeam(150, 300)), {}),
        (TILTED, {"bin": 2}),
        (TILTED, {"thickness": 30}),
        (replace(TILTED, **CONE), {"bin": 2}),
        (replace(TILTED, **CONE), {"axis": "horizontal"}),
    ],
)
def test_points_land_where_the_views_show_them(geometry, settings):
    views = closed_forms.project(
        geometry, 20, BALL if geometry.rows else [(1.0, (0.4, -0.25, 0), (0.2,) * 3, 0)], 2
    )
    views = views.swapaxes(1, 2) if "axis" in settings else views
    result = known(views, geometry, **{"axis": "vertical"} | settings)
    shown = np.array([middle(np.atleast_2d(view))[::-1] for view in views])
    assert np.abs(result.project_points([middle(result.image)])[:, 0] - shown).max() < 0.2


def test_rows_count_from_the_inputs_first():
    views = closed_forms.project(STACK, 20, BALL, 2)
    result = known(views, replace(STACK, rows=24), rows=[10, 34], axis="vertical")
    assert result.project_points([middle(result.image)])[0, 0, 1] == pytest.approx(23.5, abs=0.1)
    with pytest.raises(tomocal.InputError, match=r"\(point, 3\)"):
        result.project_points([1, 2, 3])


def test_a_slant_is_the_independent_scanners_and_the_corrected_views_undo_it():
    slanted = Scanner(ANGLES, 80.0, 23.5, yaw=9.0, pitch=-6.0)
    square = ScanGeometry(ANGLES, 48, 48, pixel_size=2, fan=ConeBeam(80, 160))
    geometry, points = (
        BLOCKS["pitch"].apply(BLOCKS["slant"].apply(square, 9.0), -6.0),
        np.eye(3) * 9,
    )
    assert pixels_of(geometry, points.T).mT == pytest.approx(slanted.landmarks(points), abs=1e-6)
    z, y, x = np.indices((40, 40, 40)) - 19.5
    blob = np.exp(-((x - 9) ** 2 + y**2 + (z - 9) ** 2) / 18).astype("f4")
    result = known(slanted.project(blob, 1.0), geometry, axis="vertical")
    straight = replace(slanted, yaw=0.0, pitch=0.0).project(blob, 1.0)
    assert closed_forms.relative(result.corrected, straight) < 0.02
    assert middle(result.image) == pytest.approx([32.5, 23.5, 32.5], abs=0.1)
