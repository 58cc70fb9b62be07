"""Ice that domes and slides under the beam. benchmarks/ runs many more series."""

import alnfile
import numpy as np
from tilt_series import small
from troubled_cones.scoring import placed_landmarks

import tomocal

SHAPE, AXIS_DEG = (64, 80), -98.0
RIGID = ["centre", "tilt", "angles", "shifts", "pose"]


def fitted(dome_px, **settings):
    series = small.plate(1, SHAPE, axis_deg=AXIS_DEG, pretilt_deg=6.0, dome_px=dome_px)
    usual = {"signal": "counts", "axis_angle_deg": AXIS_DEG + 1, "thickness": 30}
    result = tomocal.calibrate(
        series.counts, series.labels, reconstruction="fbp", **usual | settings
    )
    middle = np.divide(result.voxels.shape, 2)
    return result, placed_landmarks(result.project_points, series.landmarks, middle)[1]


def test_a_doming_series(tmp_path):
    """One test, so that no two workers make the same fit."""
    result, error = fitted(2.5, view_times="dose_symmetric")
    rigid, rigid_error = fitted(2.5, estimate=RIGID)
    assert result.verdict == "improved" and "motion" in result.kept and "motion" not in rigid.kept
    assert error < rigid_error / 2
    assert result.evidence.calibrated_rms < rigid.evidence.calibrated_rms
    assert not {"scale", "roll", "angles"} & {*result.kept}
    saved = tomocal.load(result.save(tmp_path))
    assert saved.geometry == result.geometry
    assert 'id="motion"' in (tmp_path / "report.html").read_text()
    check_aretomo_would_show_the_middle_plane_where_we_do(saved, tmp_path / "alignment.aln")


def check_aretomo_would_show_the_middle_plane_where_we_do(result, path):
    """It turns a place of the aligned view, and adds the patches' blend and the view's shift."""
    rows, depth, columns = result.voxels.shape
    places = np.random.default_rng(0).uniform(-18, 18, (2, 30))
    voxels = np.c_[places[1], np.zeros(30), places[0]] + (np.array([rows, depth, columns]) - 1) / 2
    ours = result.project_points(voxels) - (np.array(SHAPE[::-1]) - 1) / 2
    signs, size = result.imod_frame.aligned_signs, np.array(SHAPE[::-1])
    views, patches = (alnfile.read(path, alignment_type=kind) for kind in ("global", "local"))
    with_patches, without = [], []
    for section, view in enumerate(views.itertuples()):
        own = patches[patches.sec_idx == section]
        aligned = signs[0] * places[0] * np.cos(np.radians(view.tilt)) + 1j * signs[1] * places[1]
        turned = aligned * np.exp(1j * np.radians(view.rot))
        turned = np.c_[turned.real, turned.imag]
        apart = (turned[:, None] - own[["center_x", "center_y"]].to_numpy()) / size
        weights = np.exp(-100 * np.square(apart).sum(2))
        blend = weights @ own[["shift_x", "shift_y"]].to_numpy() / weights.sum(1, keepdims=True)
        scale = result.geometry.scale[view.sec]
        without.append(scale * turned + [view.tx, view.ty] - ours[view.sec])
        with_patches.append(without[-1] + blend)
    assert np.std(with_patches) < 0.2 * np.std(without)


def test_a_steady_series_keeps_no_motion_even_if_asked():
    result, error = fitted(0.0, estimate=[*RIGID, "motion"])
    (decision,) = (one for one in result.decisions if one.unknown == "motion")
    assert "no clear sign" in decision.reason and result.geometry.motion is None and error < 0.15
