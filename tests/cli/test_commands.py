import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import pandas as pd
import pytest
from commands import TOY_SCANNER, run
from PIL import Image
from toy_data import write_lodopab

from tomocal.fingerprints import code_version


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lodopab(tmp_path / "data" / "lodopab")
    quick = ("reconstructor=fbp", "method.max_steps=2", "data.limit=1", "logger=none")
    return ("evaluate", *TOY_SCANNER, *quick)


def test_help_and_early_errors_import_no_torch():
    script = (
        "import sys; from tomocal.cli.main import main\n"
        "for name in 'demo train evaluate report dashboard'.split():\n"
        "    for option in '--help', 'data.root=/missing':\n"
        "        sys.argv = ['tomocal', name, option]\n"
        "        try: main()\n"
        "        except SystemExit: pass\n"
        "assert 'torch' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Settings") == 5


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.root=missing", "no folder missing"),
        ("noise.angel_snr=3", "no such setting"),
        ("noise.angle_snr=30,40", "Add -m"),
        ("representation=wavelet", "Could not find 'representation/wavelet'"),
        ("operator.views=0", "views must be"),
        ("+operator.colour=red", "colour"),
        ("reconstructor=unet", "tomocal train"),
        ("split=all", "no split 'all'"),
        ("device=abacus", "device=auto"),
        ("simulator=abacus", "native, odl"),
        ("estimate=[pitch]", "pitch"),
        ("seed=-1", "seed"),
        ("data.root=a(b", "Quote"),
    ],
)
def test_mistakes_get_a_short_message(evaluate, setting, message, capsys):
    assert run(*evaluate, setting) == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert printed.startswith("error: ")
    assert len(printed.splitlines()) < 10


def test_seeds_repeat_a_run_and_results_are_not_overwritten_unasked(evaluate, tmp_path):
    def scores(folder):
        return pd.read_csv(tmp_path / folder / "scans.csv").drop(columns="seconds_per_scan")

    command = (*evaluate, "noise.angle_snr=25")
    assert run(*command, "out=a") == run(*command, "out=b") == 0
    assert run(*command, "out=b", "seed=1") == 1
    assert scores("a").equals(scores("b"))
    assert run(*command, "out=b", "seed=1", "overwrite=true") == 0
    assert not scores("a").equals(scores("b"))
    (tmp_path / "scans").mkdir()
    assert run(*command, "out=.", "overwrite=true") == 1


def test_a_run_notices_other_code_and_other_images(evaluate, tmp_path, capsys, monkeypatch):
    def score(*more):
        assert run(*evaluate, "out=a", *more) == 0
        return json.loads((tmp_path / "a/metrics.json").read_text())["snr_db"]

    first = score()
    monkeypatch.setattr("tomocal.runs.code_version", lambda: "9.0.0+0")
    assert score() == first and f"started by tomocal {code_version()}" in capsys.readouterr().err
    with h5py.File(next(tmp_path.rglob("*test*.hdf5")), "r+") as file:
        file["data"][0] = file["data"][0][::-1]
    assert first != score() == score("overwrite=true")


def test_the_package_and_its_metadata_have_one_version():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert code_version().partition("+")[0] == project["version"] != "0.1.0"


def test_report_shows_a_sweep_as_it_was_measured(evaluate, tmp_path, capsys):
    name = "name='<b>$x^$'"
    assert run(*evaluate, "-m", "noise.angle_snr=20,25,30", name, "out=sweep") == 0
    folder = (tmp_path / "sweep").rename(tmp_path / "a b,c=é's")
    *kept, lost = sorted(folder.rglob("metrics.json"))
    lost.unlink()
    assert run("report", folder) == run("report", folder) == 0

    page = (folder / "report" / "report.html").read_text(encoding="utf-8")
    for path in kept:
        assert f"<td>{json.loads(path.read_text())['snr_db']:.2f}</td>" in page
    assert "<b>$x" not in page and "&lt;b&gt;$x^$" in page
    assert "Unfinished" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3
    assert len(list(folder.glob("report/*.png"))) == 3
    assert list(pd.read_csv(folder / "report" / "runs.csv")["noise.angle_snr"]) == [20, 25]

    (folder / "report" / "report.html").write_text("mine")
    assert run("report", folder) == 1
    kept[0].write_text('{"format_version": 2}')
    assert run("report", folder, "out=new") == run("report", "data") == 1
    assert re.search("in the way.*Upgrade.*no finished", capsys.readouterr().err, re.DOTALL)


def test_demo_recovers_the_slice_with_both_methods(tmp_path):
    assert run("demo", f"out={tmp_path}", "methods.consistency.max_steps=25") == 0
    for method in ("direct", "consistency"):
        metrics = json.loads((tmp_path / method / "metrics.json").read_text())
        assert metrics["snr_db"] > metrics["snr_baseline_db"]
        assert metrics["angle_error_deg"] < 0.8 * metrics["angle_error_initial_deg"]
    assert Image.open(tmp_path / "demo.png").width > 1000
    assert "data:image/png" in (tmp_path / "report.html").read_text(encoding="utf-8")
