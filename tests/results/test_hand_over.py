"""The files for IMOD, Warp and RELION, read back by other people's code."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
import torch
import wobbling
from known_results import record_of
from tilt_series import imod, microscope, small
from torch_tilt_series import TiltSeries

from tomocal.geometry import ScanGeometry
from tomocal.results import Result, load, relion, warp
from tomocal.scans import open_scan
from tomocal.workflow import apply_geometry

ANGSTROMS = 20.0
POINTS = np.random.default_rng(0).uniform(-15, 15, (20, 3))
DOCS = Path(__file__).parents[2] / "docs/tilt_series.md"


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: None)


def saved_series(folder, axis_deg, shape, views=None, thickness=None, shift=0.05, **settings):
    """The result of a fit that has found the stage exactly, and that stage."""
    generator, labels = np.random.default_rng(1), np.arange(-72.0, 73, 6)
    errors = (shift, 0.5, 0.0, 0.5) if views is None else ()
    stage = microscope.Stage.shaky(generator, labels, axis_deg, shape, *errors)
    views = small.chiral(axis_deg, shape)[0] if views is None else views
    path = microscope.write_mrc(
        folder / "TS_01.mrc", views, labels, microscope.serialem_title(axis_deg)
    )
    scan = open_scan(path, stripes=False, specimen="compact", **settings)
    geometry = scan.geometry
    if errors:
        across, along = scan.frame.from_raw @ stage.shifts.T
        tilts = np.array([scan.frame.tilt_deg(angle) for angle in stage.axis_deg])
        moved = {
            "shift_u_px": across,
            "shift_v_px": along,
            "roll_deg": tilts - geometry.axis_tilt_deg,
        }
        geometry = replace(geometry, angles_deg=stage.tilts_deg, **moved)
    fit = apply_geometry(scan, geometry, "fbp", thickness)
    return Result.from_fit(scan, fit).save(folder / "out", format="mrc"), stage


def in_warp(folder, nominal_deg, shape):
    """Where Warp's model puts POINTS, and the views that it uses."""
    # Its compiled projector needs one particular torch, and its geometry needs no projector.
    with mock.patch.dict(sys.modules, {"torch_projectors": mock.Mock()}):
        kind = pytest.importorskip("warpylib.tilt_series").TiltSeries
    sides = ANGSTROMS * torch.tensor([*shape[::-1], 100.0])
    series = kind(None, None, len(nominal_deg), sides[:2], sides)
    series.angles = torch.tensor(nominal_deg, dtype=torch.float32)
    for cut in (folder / "TS_01_cutviews0.rawtlt").read_text().split():
        series.use_tilt &= (series.angles - float(cut)).abs() >= 0.2
    series.import_alignments(folder / "TS_01.xf", ANGSTROMS, folder / "TS_01.tlt")
    # Warp's z runs against IMOD's.
    points = torch.tensor(ANGSTROMS * POINTS * [1, 1, -1], dtype=torch.float32) + sides / 2
    seen = series.get_position_in_all_tilts_single(points)[..., :2].numpy() / ANGSTROMS
    return seen.swapaxes(0, 1), series.use_tilt.numpy()


def in_relion(table, shape, points=POINTS):
    """Where RELION's model puts the points."""
    column = {name: table[f"rlnTomo{name}"].to_numpy() for name in ("XTilt", "YTilt", "ZRot")}
    shifts = table[["rlnTomoYShiftAngst", "rlnTomoXShiftAngst"]].to_numpy()
    series = TiltSeries(column["YTilt"], column["ZRot"], shifts, column["XTilt"])
    seen = series.project_points(ANGSTROMS * points[:, ::-1].copy()).numpy() / ANGSTROMS
    return (seen + np.array(shape) // 2)[..., ::-1].swapaxes(0, 1)


@pytest.mark.parametrize("left_out", [[], [0, 7]])
@pytest.mark.parametrize(("axis_deg", "shape"), [(-95, (40, 45)), (12, (43, 40)), (175, (40, 44))])
def test_warp_and_relion_see_the_specimen_where_it_was(tmp_path, axis_deg, shape, left_out):
    out, stage = saved_series(tmp_path, axis_deg, shape, exclude_views=left_out)
    result, true = load(out), stage.landmarks(POINTS)
    table = starfile.read(out / "relion/TS_01.star", always_dict=True)["TS_01"]
    np.testing.assert_allclose(in_relion(table, shape), true[result.used], atol=2e-3)
    assert table["rlnTomoNominalStageTiltAngle"].tolist() == list(
        result.nominal.angles_deg[result.used]
    )

    seen, used = in_warp(out / "warp/TS_01", result.nominal.angles_deg, shape)
    assert np.flatnonzero(~used).tolist() == left_out
    np.testing.assert_allclose(seen[used], true[used], atol=2e-3)
    # With a line fewer than it has views, Warp itself reads past the end.
    assert len(np.loadtxt(out / "warp/TS_01/TS_01.tlt")) == 25


def test_warp_gets_pure_rotations_and_no_row_for_a_view_that_it_cuts():
    geometry = ScanGeometry([-30, 0, 0.1, 30], 40, 40, scale=[1.05, 1, 1, 0.9], shift_u_px=4)
    record = replace(record_of(geometry), nominal=geometry, used=np.array([1, 0, 1, 1], bool))
    assert np.loadtxt(warp.xf_text(record).splitlines()).tolist() == [[1, 0, 0, 1, -3.5, 0.5]] * 2
    assert warp.cut_views_text(record) == "0.00\n"


@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_relion_gets_the_nods_too(tmp_path, axis):
    geometry = ScanGeometry([-50, 0, 40], 41, 41, pixel_size=2, nod_deg=[3, -2, 4], axis_tilt_deg=9)
    record = replace(record_of(geometry), nominal=geometry, length_unit="nm", axis=axis)
    (tmp_path / "a.star").write_text(relion.star_text(record, "a b"))
    table = starfile.read(tmp_path / "a.star", always_dict=True)["a_b"]
    sign = record.imod_frame.aligned_signs[0]
    ours = wobbling.seen_at(geometry, 2 * POINTS[:, [0, 2, 1]] * [sign, sign, 1])
    theirs = in_relion(table, (41, 41))
    np.testing.assert_allclose(theirs[..., :: -1 if axis == "horizontal" else 1], ours, atol=1e-3)


def test_the_manuals_snippet_puts_the_alignment_into_a_relion_project(tmp_path, monkeypatch):
    out, stage = saved_series(tmp_path, 85, (40, 44), exclude_views=[3])
    out.rename(tmp_path / "TS_01")
    labels = np.arange(-72.0, 73, 6)
    order = microscope.dose_order(labels, "symmetric")
    theirs = {"rlnMicrographName": [f"{k}.mrc" for k in order], "rlnTomoZRot": 0.0}
    theirs["rlnTomoNominalStageTiltAngle"] = labels[order] + 0.004
    monkeypatch.chdir(tmp_path)
    snippet = re.search(r"```python\n(import pandas.*?)```", DOCS.read_text("utf-8"), re.S)[1]
    path = Path(re.search(r'path = "(.*)"', snippet)[1])
    path.parent.mkdir(parents=True)
    starfile.write({"TS_01": pd.DataFrame(theirs)}, path)
    exec(snippet, {})
    table = starfile.read(path)
    views = [int(name[:-4]) for name in table["rlnMicrographName"]]
    assert sorted(views) == [view for view in range(25) if view != 3]
    np.testing.assert_allclose(
        in_relion(table, (40, 44)), stage.landmarks(POINTS)[views], atol=2e-3
    )


@pytest.mark.parametrize("axis_deg", [5, -100, 175])
@pytest.mark.parametrize(
    ("signal", "rows"),
    [("counts", None), ("counts", [6, 26]), ("inverted", [15, 38]), ("emission", None)],
)
def test_imods_commands_make_our_tomogram(tmp_path, axis_deg, signal, rows):
    integrals = small.chiral(axis_deg, (40, 44), shift=0.0)[0]
    integrals *= 2 / integrals.max()
    views = {
        "counts": 900 * np.exp(-integrals) + 50,
        "inverted": 5 - integrals,
        "emission": 5 + integrals,
    }
    dark = {"dark": 50} if signal == "counts" else {}
    out, _ = saved_series(
        tmp_path, axis_deg, (40, 44), views[signal], 24, signal=signal, rows=rows, **dark
    )
    ours, theirs = mrcfile.read(out / "reconstruction.mrc"), imod.run_script(out, views[signal])
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99


def test_an_older_result_gets_the_right_contrast_when_it_is_saved_again(tmp_path):
    out, _ = saved_series(tmp_path, 5, (40, 44), signal="inverted")
    summary = (out / "summary.json").read_text()
    (out / "summary.json").write_text(summary.replace('"signal": "inverted",', "", 1))
    assert "-SCALE 0,-1" in (load(out).save(tmp_path / "again") / "imod.sh").read_text()
