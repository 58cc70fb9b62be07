import csv
import json

import h5py
import numpy as np
import pytest
import tifffile
from commands import run
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, noisy, project

from tomocal.geometry import FanBeam
from tomocal.results import load
from tomocal.workflow import apply_geometry

GEOMETRY = half_turn(60, 96, centre_px=51.3)
SINOGRAM = noisy(project(GEOMETRY))
CENTRE_ONLY = "estimate=[centre]"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", SINOGRAM)
    np.savetxt("angles.txt", GEOMETRY.angles_deg)


def test_calibrates_with_default_settings_and_applies_the_result(tmp_path, capsys):
    assert run("calibrate", "scan=scan.npy", "angles=angles.txt") == 0
    printed = capsys.readouterr().out
    for words in ("60 views of 96 columns", "0° to 177°", "Signal: line integrals", "Improved"):
        assert words in printed
    (out,) = (tmp_path / "outputs/calibrate").iterdir()
    assert {path.name for path in out.iterdir()} == {
        "geometry.csv",
        "geometry.json",
        "summary.json",
        "reconstruction.tif",
        "corrected.tif",
        "report.html",
        "angles.tlt",
        "alignment.xf",
        "astra_parallel_vec.txt",
    }
    summary = json.loads((out / "summary.json").read_text())
    assert summary["centre_px"] == pytest.approx(51.3, abs=0.15)
    assert (summary["verdict"], summary["settings"]["angles"]) == ("improved", "angles.txt")

    np.save("other.npy", 2 * SINOGRAM)
    assert run("apply", "scan=other.npy", f"geometry={out}", "out=applied", "format=mrc") == 0
    first, second = load(out), load("applied")
    assert second.geometry == first.geometry and second.verdict is None
    assert second.image.sum() == pytest.approx(2 * first.image.sum(), rel=0.05)


def test_bad_pixels_stripes_and_blank_views_do_not_move_the_geometry(tmp_path):
    measured, flat = counts(SINOGRAM).astype("f4"), np.full((1, 96), OPEN_BEAM)
    for name in ("clean", "damaged"):
        with h5py.File(f"{name}.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = measured[:, None], GEOMETRY.angles_deg
            file["exchange/data_white"], file["exchange/data_dark"] = flat, np.full((1, 96), DARK)
        assert run("calibrate", f"scan={name}.h5", f"out={name}", "estimate=[centre,angles]") == 0
        measured[:, [35, 62]] *= [0.85, 1.1]
        measured[:, 44], flat[0, 57] = 0, DARK
        measured[[5, 9, 20], [50, 40, 60]] = [np.nan, DARK, DARK - 5]
        measured[12], measured[41] = counts(noisy(0 * SINOGRAM[0])), DARK
    clean, damaged = load("clean"), load("damaged")
    assert damaged.geometry.centre_px == pytest.approx(clean.geometry.centre_px, abs=0.05)
    moved = (damaged.geometry.angles_deg - clean.geometry.angles_deg)[damaged.used]
    assert np.abs(moved).mean() < 0.1
    for words in ("Masked 119 measurements", "2 gain stripes", "2 blank or blocked views"):
        assert mentions(damaged.warnings, words)
    rows = list(csv.DictReader((tmp_path / "damaged/geometry.csv").read_text().splitlines()))
    assert len(rows) == 60 and [r["view"] for r in rows if r["used"] == "false"] == ["12", "41"]


def test_awkward_paths_need_no_quoting_beyond_the_shells(tmp_path, monkeypatch):
    folder = tmp_path / "Zähne 牙, T=20 (l'été) ${x}"
    folder.mkdir()
    tifffile.imwrite(folder / "a,b.tif", counts(SINOGRAM))
    np.save(folder / "flat [1].npy", np.full(96, OPEN_BEAM))
    monkeypatch.setattr(
        "tomocal.workflow.calibrate_scan",
        lambda scan, *_, **__: apply_geometry(scan, scan.geometry),
    )
    paths = (f"scan={folder}/a,b.tif", f"flat={folder}/flat [1].npy", "angles='angles.txt'")
    assert run("calibrate", *paths, "dark=100", "out=é, a=b", CENTRE_ONLY, "centre=50") == 0
    result = load("é, a=b")
    assert result.nominal.centre_px == 50 and result.scan == f"{folder}/a,b.tif"


def test_fan_beam_and_rows_reach_the_geometry():
    np.save("stack.npy", np.stack([0 * SINOGRAM, SINOGRAM], axis=1))
    fan = ("operator.source_origin=900", "operator.source_detector=1000", "operator.pixel_size=0.1")
    scan = ("scan=stack.npy", "angle_range=0,177", "rows=1")
    assert run("calibrate", *scan, "operator=fan", *fan, CENTRE_ONLY, "out=fan") == 0
    result = load("fan")
    assert (result.geometry.fan, result.geometry.pixel_size) == (FanBeam(900, 1000), 0.1)
    assert (result.first_row, result.image.ndim) == (1, 2)
    assert result.geometry.centre_px == pytest.approx(51.3, abs=0.3)


def test_the_papers_method_runs_on_a_users_scan():
    np.save("small.npy", noisy(project(half_turn(60, 40, centre_px=21))))
    method = ("method=consistency", "method.max_steps=3", "estimate=[centre,angles]")
    assert run("calibrate", "scan=small.npy", "angles=angles.txt", *method, "out=out") == 0
    result = load("out")
    assert result.geometry.centre_px == pytest.approx(21, abs=0.2)
    # Only the direct method knows the error bars of its angles.
    assert np.isnan(result.uncertainty.angle_sd_deg).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "scan is required"),
        (("scan=no such, file.h5",), "no such, file.h5 does not exist"),
        (("scan=scan.npy", "angles=[0,90]"), "2 angles"),
        (("scan=scan.npy", "estimate=[center]"), "Choose from: angles, centre"),
        (("scan=scan.npy", "format=png"), "Choose from: tiff"),
        (("scan=scan.npy", "operator=fan"), "operator.source_origin=MM"),
        (("scan=scan.npy", "overwrite=maybe"), "true or false"),
        (("scan=scan.npy", "out=earlier"), "overwrite=true"),
        (("scan=scan.npy", "angles=earlier/angles.tlt", "out=earlier", "overwrite=true"), "input"),
    ],
)
def test_bad_input_stops_before_the_fit_with_a_short_message(
    tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.setattr("tomocal.workflow.calibrate_scan", lambda *_, **__: pytest.fail("fitted"))
    (tmp_path / "earlier").mkdir()
    np.savetxt("earlier/angles.tlt", GEOMETRY.angles_deg)
    before = set(tmp_path.rglob("*"))
    assert run("calibrate", *arguments) == 1
    error = capsys.readouterr().err
    assert message in error and len(error.splitlines()) <= 2
    assert set(tmp_path.rglob("*")) == before


def test_apply_needs_a_saved_result(capsys):
    assert run("apply", "scan=scan.npy", "geometry=.") == 1
    assert "holds no result" in capsys.readouterr().err
