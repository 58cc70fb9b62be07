import csv

import mrcfile
import numpy as np
import pytest
import tifffile
from commands import run
from tilt_series import microscope, small

from tomocal.scans.collection import scans_in

ODD = "=1+1 <b>,${x}.mrc"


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


def test_an_absurd_cube_is_named_before_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tomocal.cli.scan_command._ABSURD_BYTES", 1e5)
    monkeypatch.setattr(
        "tomocal.workflow.calibrate_scan", lambda *_: pytest.fail(capsys.readouterr().err)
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
