import json
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
import wobbling
from commands import run
from toy_data import write_brats

from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.modules import FolderDataModule
from tomocal.datasets.scanner import Scanner, VolumeScanner
from tomocal.datasets.simulation import Noise, project
from tomocal.errors import InputError
from tomocal.experiments.trial import Trial
from tomocal.geometry import ImageGrid
from tomocal.geometry.landmarks import landmark_error_px
from tomocal.reconstructors import UnetReconstructor
from tomocal.runs import claim_folder

WOBBLE = Noise(pose_sd_deg=1, scale_sd=0.01, shift_along_sd_px=1, lean_error_deg=1)


@pytest.mark.parametrize("beam", ["cone", "laminography"])
def test_a_simulated_scan_is_the_closed_forms_on_a_finer_grid(beam):
    operator = VolumeScanner(beam, 24, 6, slices=20).operator()
    true = WOBBLE.miscalibrate(operator.geometry, 0)
    fine = torch.from_numpy(closed_forms.volume(ImageGrid(48, 0.5), 40, 11, oversampling=2))
    views = project(fine, true, operator.volume)
    assert closed_forms.relative(views, closed_forms.project(true, 11, oversampling=1)) < 0.05
    whole = operator(torch.ones(operator.image_shape))
    assert max(whole[:, [0, -1]].max(), whole[..., [0, -1]].max()) < 0.3 * whole.max()


def test_the_errors_have_their_sizes_and_leave_the_others_alone():
    nominal, flat = VolumeScanner(size=8, views=2000).operator().geometry, Noise(shift_sd_px=1)
    noise = replace(WOBBLE, shift_sd_px=1, distance_error=0.25, sort_angles=False)
    true = noise.miscalibrate(nominal, 3)
    turns = true.angles_deg - nominal.angles_deg
    sizes = np.std([turns, true.roll_deg, true.nod_deg, true.shift_v_px, 100 * true.scale], axis=1)
    assert sizes == pytest.approx(np.ones(5), rel=0.06) and abs(true.lean_deg) == 1
    assert true.fan.source_origin / 24 in (pytest.approx(1.25), pytest.approx(0.8))
    assert np.array_equal(true.shift_u_px, flat.miscalibrate(nominal, 3).shift_u_px)
    assert set(noise.unknowns) == {"angles", "shifts", "pose", "lean", "distance"}


@pytest.mark.parametrize("beam", ["cone", "laminography"])
def test_the_landmark_error_counts_only_what_data_reveal(beam):
    nominal = VolumeScanner(beam, 24, 30).operator().geometry
    true = WOBBLE.miscalibrate(nominal, 0)
    points = wobbling.landmarks(true).T
    assert landmark_error_px(replace(true, angles_deg=true.angles_deg + 5), true, points) < 1e-9
    expected = wobbling.landmark_error(nominal, true)
    assert landmark_error_px(nominal, true, points) == pytest.approx(expected, rel=0.01)


def test_an_error_that_the_scanner_cannot_have_is_named():
    with pytest.raises(InputError, match=r"pose_sd_deg needs operator=tilt"):
        WOBBLE.miscalibrate(Scanner(8, 4).operator().geometry, 0)
    with pytest.raises(InputError, match="needs a cone"):
        Noise(distance_error=0.1).miscalibrate(Scanner(8, 4, 60).operator().geometry, 0)
    with pytest.raises(InputError, match="in voxels"):
        VolumeScanner(source_origin=20).operator()


def test_a_run_from_before_these_errors_goes_on(tmp_path):
    claim_folder(tmp_path, {"noise": {"centre_px": 0}}, ["scans"])
    (tmp_path / "scans").write_text("{}")
    claim_folder(tmp_path, {"noise": {"centre_px": 0, "scale_sd": Noise.scale_sd}}, ["scans"])
    assert (tmp_path / "scans").exists()


def test_a_cone_is_evaluated_and_reported(tmp_path, capsys):
    data = "data=brats", f"data.root={write_brats(tmp_path / 'data')}", "data.limit=1"
    scanner = "operator=cone", "operator.size=14", "operator.views=24", "noise=pose"
    command = (
        "evaluate",
        *data,
        *scanner,
        "noise.shift_sd_px=0.5",
        "logger=none",
        f"out={tmp_path}/a",
    )
    assert run(*command) and "reconstructor=fbp" in capsys.readouterr().err
    assert run(*command, "reconstructor=fbp") and "method=direct" in capsys.readouterr().err
    assert run(*command, "reconstructor=least_squares", "method=direct") == 0
    metrics = json.loads((tmp_path / "a/metrics.json").read_text())
    assert metrics["landmark_error_px"] < metrics["landmark_error_initial_px"] / 3
    assert metrics["snr_db"] > metrics["snr_baseline_db"]
    assert run("report", str(tmp_path / "a")) == 0
    assert "Landmark error" in (tmp_path / "a/report/report.html").read_text()


def test_views_that_stray_into_the_wedge_do_not_upset_data_steps(real_data):
    volume = FolderDataModule(real_data / "head_mri", 64, dimensions=3).dataset("validation")[0]
    whole, noise = Scanner(64, 60, 60).operator(), Noise(angle_snr=25)
    assert noise.miscalibrate(whole.geometry, 2).angles_deg.max() > 64
    unet = UnetReconstructor(whole.with_geometry(replace(whole.geometry, rows=8)))
    (row,) = Trial(DirectMethod(), unet, noise).run({2: volume[28:36]}).rows
    assert unet.info.data_steps and row["snr_db"] > row["snr_oracle_db"] - 1
