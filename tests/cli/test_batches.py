import csv
from dataclasses import replace
from pathlib import Path

import closed_forms
import mrcfile
import numpy as np
import pytest
import tifffile
from commands import run
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from scan_phantoms import counts
from scanner_folders import FOLDERS, write_folder
from tilt_series import microscope, small

from tomocal.cli.command_line import literal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.results import load
from tomocal.scans.collection import scans_in

ODD = r"=1+1 <b>,${x}\${y}.mrc"


def test_a_night_of_series_becomes_one_page_and_one_table(tmp_path, capsys):
    series, night, out = small.plate(3, axis_deg=88.0), tmp_path / "night", tmp_path / "out"
    night.mkdir()
    (night / "a_damaged.mrc").write_bytes(b"cut short")
    empty = np.random.default_rng(0).poisson(50, series.counts.shape)
    for name, views in ((ODD, series.counts), ("empty.mrc", empty)):
        microscope.write_mrc(night / name, views, series.labels, microscope.serialem_title(87))
    command = "calibrate", "-m", f"scan={night}", "thickness=24", "format=mrc", f"out={out}"
    assert run(*command) == 1
    assert run("report", out) == 0
    with (out / "report/scans.csv").open(encoding="utf-8") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    good, page = rows[f"'{ODD}"], (out / "report/report.html").read_text("utf-8")
    assert [row["verdict"] for row in rows.values()] == ["improved", "failed", "unreliable"]
    assert "truncated" in rows["a_damaged.mrc"]["message"]
    assert 1 < float(good["residual"]) < float(good["residual_before"])
    assert (out / "report" / good["thumbnail"]).read_bytes().startswith(b"\x89PNG")
    assert mrcfile.read(out / good["folder"] / "reconstruction.mrc").shape == (24, 80, 80)
    assert "&lt;b&gt;,${x}" in page and page.count("<img") == 2

    microscope.write_mrc(night / "a_damaged.mrc", empty, series.labels)
    capsys.readouterr()
    assert run(*command) == 0
    assert capsys.readouterr().out.count("is done already") == 2
    assert not list(out.rglob("failure.json"))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("p_1.tif p_2.tif notes.h5", ""),
        ("a10.mrc a2.st a2.st.mdoc a2.jpg .a3.mrc", "a2.st a10.mrc"),
        ("x/a.mrc x/a.rawtlt x/a_rec.mrc y/b.tif y/b.tlt", "x/a.mrc y/b.tif"),
    ],
)
def test_a_folder_of_series_is_told_from_a_folder_of_views(tmp_path, names, expected):
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert scans_in(tmp_path) == [tmp_path / name for name in expected.split()]


def test_three_makers_scans_become_one_page(tmp_path, capsys):
    true = ScanGeometry(np.arange(24) * 15.0, 24, 10, pixel_size=0.2, centre_px=12.5)
    for name, sense in (("cube.xtekct", -1), ("bone_.log", 1), ("part7.pca", 1)):
        text, pattern, first = FOLDERS[name]
        text = text.replace("12", "24").replace("30.0", "15.0")
        folder = write_folder(tmp_path / "lab" / name[:4], name, text, views=[]).parent
        scan = replace(true, angles_deg=sense * true.angles_deg, fan=ConeBeam(250.5, 1002))
        for view, image in enumerate(closed_forms.noisy(closed_forms.project(scan, 0.4))):
            tifffile.imwrite(folder / pattern.format(first + view), counts(image, 60000, 0))
    out, quick = tmp_path / "out", ("estimate=[centre]", "reconstruction=fbp")
    assert run("calibrate", "-m", f"scan={tmp_path / 'lab'}", f"out={out}", *quick) == 0
    assert run("report", out) == 0
    with (out / "report/scans.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = [Path(row["name"]).as_posix() for row in rows]
    assert names == ["bone/bone_.log", "cube/cube.xtekct", "part/part7.pca"]
    for row in rows:
        assert load(out / row["folder"]).geometry.centre_px == pytest.approx(12.5, abs=0.1)
    page = (out / "report/report.html").read_text("utf-8")
    assert "3 improved" in page and page.count("<img") == page.count("<a href") == 3


@given(st.text("ab\\${}'\",= ", min_size=1, max_size=8))
@settings(max_examples=200)
def test_any_name_passes_through_hydra_as_it_is(name):
    value = OverridesParser.create().parse_override(f"scan={literal(name)}").value()
    assert OmegaConf.create({"scan": value}).scan == name


def test_an_absurd_cube_is_named_before_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tomocal.cli.scan_command._ABSURD_BYTES", 1e5)
    monkeypatch.setattr(
        "tomocal.workflow.calibrate_scan", lambda *_, **__: pytest.fail(capsys.readouterr().err)
    )
    series = small.plate(0, (24, 200))
    tifffile.imwrite(tmp_path / "a.tif", series.counts, photometric="minisblack")
    with pytest.raises(pytest.fail.Exception, match=r"200 pixels deep.* bin=1 thickness=auto"):
        run(
            "calibrate",
            f"scan={tmp_path / 'a.tif'}",
            "angle_range=-50,50",
            "axis=vertical",
            f"out={tmp_path / 'out'}",
        )
