"""Scanners other than one plain circle, on small detectors. benchmarks/ runs many more."""

import json
from dataclasses import replace

import numpy as np
import pytest
from closed_forms import relative
from commands import run
from troubled_cones import objects
from troubled_paths.cases import scanned
from troubled_paths.gantry import Gantry
from troubled_paths.scoring import calibrated, placed, snr_db, truth_on

import tomocal
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.vectors import fully_seen
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry, regularised_volume
from tomocal.workflow.slabs import Volume

SHAPE, SOURCE, TURN = (24, 28), 60.0, np.arange(30) * 12.0
BEAM = {"beam": "cone", "source_origin": SOURCE, "source_detector": 2 * SOURCE, "pixel_size": 2}
TURNS = np.r_[TURN, TURN + 360, TURN + 720]


def core_seen_by(gantry, root, **keywords):
    rng = np.random.default_rng(1)
    return scanned(rng, *objects.core(rng, root, 10, length=110), gantry, keywords, {})


def helix(rise, **more):
    return Gantry.of(SHAPE, SOURCE, TURNS, -rise * (TURNS - TURNS.mean()) / 360, **more)


def image_db(case, result):
    voxels, (first, last) = placed(case, result)[0], fully_seen(result.geometry)
    truth = truth_on(case.volume, case.voxel, case.points, result.image.shape, voxels)
    return snr_db(result.image[first + 3 : last - 2], truth[first + 3 : last - 2])


def test_a_helix_given_as_a_circle_is_found_saved_and_applied(real_data, tmp_path):
    case = core_seen_by(helix(-14, across=1.2), real_data, angles=TURNS % 360, **BEAM)
    result = calibrated(case)
    saved = tomocal.load(result.save(tmp_path))
    assert set(saved.kept) == {"centre", "helix"} and placed(case, saved)[1] < 0.03
    assert abs(saved.rise + 14) < 3 * saved.rise_sd < 0.5
    assert saved.geometry.angles_deg == pytest.approx(TURNS % 360)
    assert len(saved.image) > 60 and image_db(case, saved) > 18
    assert json.loads((tmp_path / "summary.json").read_text())["format_version"] == 6
    assert "Slices seen from all sides" in (tmp_path / "report.html").read_text()
    assert saved.apply(case.values, reconstruction="fbp").geometry == result.geometry


def test_a_shaking_helix_keeps_a_rise_that_is_within_its_error_bar(real_data):
    """The rise holds the trend of the shifts. At the stated one the landmarks are 0.08 px off."""
    along = 1.5 * np.random.default_rng(0).normal(size=len(TURNS))
    along -= np.polyval(np.polyfit(TURNS, along, 1), TURNS)
    case = core_seen_by(helix(8, along=along), real_data, angles=TURNS, rise=8.12, **BEAM)
    result = calibrated(case, reconstruction="fbp")
    assert result.rise == pytest.approx(8, abs=0.05) and placed(case, result)[1] < 0.04


def test_slabs_of_a_helix_join_and_hold_only_their_own_views(real_data, monkeypatch):
    case = core_seen_by(helix(20), real_data, angles=TURNS, rise=20, **BEAM)
    scan = scan_from_arrays(case.values, **case.keywords)
    found = apply_geometry(scan, scan.geometry, "regularised").calibration
    whole = Volume(scan, found).slab(slice(0, found.voxels.shape[0]))
    monkeypatch.setattr(regularised_volume, "slab_bytes", lambda device: 0)
    slabs = [Volume(scan, found).slab(slice(first, first + 16)) for first in (24, 40)]
    assert relative(np.concatenate(slabs), whole[24:56]) < 0.04

    def bytes_for(turns):
        angles = np.arange(turns * 30) * 12.0
        long = scan_from_arrays(np.tile(case.values[:30], (turns, 1, 1)), angles, rise=20, **BEAM)
        chosen = replace(found.imaging.regularisation, lowest=-10 * turns, highest=10 * turns)
        same = replace(found, geometry=long.geometry, used=long.used)
        return regularised_volume.VolumeWindows(long, same, chosen).bytes_needed(16)

    assert bytes_for(24) < 1.1 * bytes_for(6)


def test_a_saddle_is_refined_and_written_back(real_data, tmp_path):
    angles, rng = np.arange(40) * 9.0, np.random.default_rng(0)
    climbs, (turns, shifts) = 15 * np.cos(np.deg2rad(2 * angles)), rng.normal(size=(2, 2, 40))
    true = Gantry.of(SHAPE, SOURCE, angles, 0, climbs + turns[0], turns[1], *shifts)
    case = scanned(rng, *objects.head(rng, real_data, 10), true, {}, {})
    np.save(tmp_path / "scan.npy", case.values)
    np.savetxt(
        tmp_path / "path.txt", Gantry.of(SHAPE, SOURCE, angles, 0, climbs).vectors.reshape(-1, 12)
    )
    given = f"scan={tmp_path}/scan.npy", f"vectors={tmp_path}/path.txt", "signal=line_integrals"
    assert run("calibrate", *given, "reconstruction=fbp", f"out={tmp_path}/out") == 0
    result = tomocal.load(tmp_path / "out")
    voxels, error = placed(case, result)
    assert result.verdict == "improved" and error < 0.1
    # Both files, and the image, are in the frame of the vectors that were given.
    points = (voxels - np.subtract(result.image.shape, 1) / 2)[:, ::-1]
    points[:, 2] += result.slice_heights.mean()
    assert np.abs(points - case.points).max() < 1.5
    written = Gantry(np.loadtxt(tmp_path / "out/astra_cone_vec.txt").reshape(-1, 4, 3), *SHAPE)
    assert np.nanmax(np.abs(written.landmarks(points) - result.project_points(voxels))) < 1e-6
    again = scan_from_arrays(
        case.values, None, vectors=tmp_path / "out/rtk_geometry.xml", pixel_size=2
    )
    np.testing.assert_allclose(
        pixels_of(again.geometry, points.T), pixels_of(result.geometry, points.T), atol=0.01
    )


def test_a_view_far_along_a_long_object_is_found(real_data):
    angles, along = np.arange(40) * 9.0, np.random.default_rng(0).normal(0, 1, 40)
    along[9], climbs = 3.7, 15 * np.cos(np.deg2rad(2 * angles))
    stated = Gantry.of(SHAPE, SOURCE, angles, 0, climbs).vectors.reshape(-1, 12)
    true = Gantry.of(SHAPE, SOURCE, angles, 0, climbs, along=along)
    case = core_seen_by(true, real_data, vectors=stated)
    result = calibrated(case, reconstruction="fbp")
    assert result.used.all() and placed(case, result)[1] < 0.05


def in_parts(root, step):
    gantries = [Gantry.of(SHAPE, SOURCE, TURN, -step / 2, across=1)]
    moved = Gantry.of(SHAPE, SOURCE, TURN + 1, step / 2, across=0.6)
    gantries.append(moved.moved(np.tile([0.7, -0.4, 0], (len(TURN), 1))))
    case = core_seen_by(Gantry(np.concatenate([one.vectors for one in gantries]), *SHAPE), root)
    first, second = np.split(case.values, 2)
    return case, tomocal.calibrate(first, TURN, parts=[second], estimate=["centre"], **BEAM)


def test_parts_are_joined_by_their_overlap(real_data, tmp_path):
    case, result = in_parts(real_data, -13.3)
    saved = tomocal.load(result.save(tmp_path))
    offset = saved.blocks["part_2_z"]
    assert abs(offset.values + 13.3) < 3 * offset.sd < 0.3
    assert saved.verdict == "improved" and placed(case, saved)[1] < 0.05
    assert image_db(case, saved) > 17 and saved.corrected.shape == case.values.shape


def test_parts_that_do_not_overlap_are_not_trusted(real_data):
    assert in_parts(real_data, 30)[1].cause == "no_overlap"


def test_a_cone_without_distances_starts_from_a_guess(real_data):
    case = core_seen_by(Gantry.of(SHAPE, 45, TURN, across=1), real_data, angles=TURN, beam="cone")
    result = calibrated(case, pixel_size=0.2, estimate=["centre", "distance"], reconstruction="fbp")
    assert result.geometry.fan.source_detector == pytest.approx(45, rel=0.05)
    assert result.length_unit is None and "size stays unknown" in result.warnings[0]
    assert result.apply(case.values, reconstruction="fbp").geometry == result.geometry


@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_tall_pixels_give_cubic_voxels_and_square_corrected_views(axis, real_data):
    square, tall = Gantry.of(SHAPE, SOURCE, TURN), Gantry.of((16, 28), SOURCE, TURN)
    tall.vectors[:, 3] *= 1.5
    case, turned = core_seen_by(tall, real_data), axis == "horizontal"
    stated = (
        BEAM | {"pixel_size": 3, "pixel_aspect": 2 / 3} if turned else BEAM | {"pixel_aspect": 1.5}
    )
    scan = scan_from_arrays(case.values.mT if turned else case.values, TURN, axis=axis, **stated)
    result = tomocal.Result.from_fit(scan, apply_geometry(scan, scan.geometry, "fbp"))
    assert result.image.shape == (24, 28, 28)
    corrected = result.corrected.mT if turned else result.corrected
    assert relative(corrected, square.project(case.volume, case.voxel)) < 0.04
