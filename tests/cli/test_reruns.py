"""What commands do to a folder that is not empty."""

import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import other_files
import pytest
import tifffile
from commands import TOY_SCANNER, run
from other_files import assert_kept, contents, put
from scan_phantoms import counts, half_turn, noisy, project
from scanner_folders import NIKON, write_folder
from toy_data import write_lodopab

from tomocal import fingerprints
from tomocal.results import load
from tomocal.workflow import apply_geometry

GEOMETRY = half_turn(12, 24, 6)
QUICK = "reconstruction=fbp", "progress=false", "stripes=false"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The images depend on every input even without a fit."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: "<p>report</p>")
    monkeypatch.setattr(
        "tomocal.workflow.calibrate_scan",
        lambda scan, *_, **__: apply_geometry(scan, scan.geometry, "fbp"),
    )
    for name in INPUTS:
        write(name, np.random.default_rng(0))


def _stack(generator):
    return counts(noisy(project(GEOMETRY), 0.02, generator.integers(99)))


INPUTS = {
    "night/a.tif": _stack,
    "night/a.tlt": lambda generator: GEOMETRY.angles_deg + generator.uniform(0, 0.04, 12),
    "flat.tif": lambda generator: generator.uniform(19000, 21000, (6, 24)).astype("f4"),
    "dark.tif": lambda generator: generator.uniform(50, 150, (6, 24)).astype("f4"),
    "mask.tif": lambda generator: (generator.random((6, 24)) < 0.05).astype("u1"),
}
SCAN = "scan=night", "flat=flat.tif", "dark=dark.tif", "mask=mask.tif", "axis=vertical", *QUICK


def write(name, generator):
    """With the same size as before, and the same date or an older one."""
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    date = path.stat().st_mtime_ns - 10**15 * int(generator.integers(2)) if path.exists() else None
    values = INPUTS[name.replace("rawtlt", "tlt")](generator)
    if "tlt" in name:
        np.savetxt(path, values, "%9.4f")
    else:
        tifffile.imwrite(path, values, photometric="minisblack")
    if date:
        os.utime(path, ns=(date, date))


def outcome(out):
    (folder,) = Path(out).glob("*/")
    result = load(folder)
    return result.geometry.to_dict(), result.image.tobytes(), result.warnings


def assert_like_a_fresh_run(command, before):
    shutil.rmtree("fresh", ignore_errors=True)
    assert run(*command, "out=out") == run(*command, "out=fresh") == 0
    assert before != outcome("out") == outcome("fresh")


@pytest.mark.parametrize(("seed", "read_whole"), [(0, 2**20), (1, 0)])
def test_after_any_change_a_batch_gives_what_a_fresh_run_gives(
    seed, read_whole, monkeypatch, capsys
):
    monkeypatch.setattr(fingerprints, "_READ_WHOLE_BYTES", read_whole)
    command, generator = ("calibrate", "-m", *SCAN), np.random.default_rng([seed, 1])
    assert run(*command, "out=out") == 0
    # A .rawtlt that appears takes the place of the .tlt.
    for name in (*generator.permutation(list(INPUTS)), "night/a.rawtlt"):
        before = outcome("out")
        write(str(name), generator)
        assert_like_a_fresh_run(command, before)
    assert "done already" not in capsys.readouterr().out
    before = contents(Path("out"))
    assert run(*command, "out=out") == 0
    assert "done already" in capsys.readouterr().out and contents(Path("out")) == before


def test_a_batch_follows_its_geometry_and_its_code(monkeypatch, capsys):
    fit = "calibrate", "scan=night/a.tif", "axis=vertical", *QUICK, "out=fit", "overwrite=true"
    command = "apply", "-m", *SCAN, "geometry=fit"
    assert run(*fit) == run(*command, "out=out") == 0
    assert run(*fit, "centre=12") == 0
    assert_like_a_fresh_run(command, outcome("out"))
    capsys.readouterr()
    next(Path("out").glob("*/angles.tlt")).unlink()
    assert run(*command, "out=out") == 0
    monkeypatch.setattr(fingerprints, "code_version", lambda: "other")
    assert run(*command, "out=out") == 0
    assert capsys.readouterr().out.count("is done again") == 2


def test_a_batch_follows_a_scanners_folder():
    settings, command = (
        write_folder(Path("lab/a"), "cube.xtekct"),
        ("calibrate", "-m", "scan=lab", *QUICK),
    )
    log = "\n".join(f"{k + 1}: {30.5 * k}" for k in range(12))
    assert run(*command, "out=out") == 0
    for change in (
        lambda: settings.write_text(NIKON.replace("60000", "61000").replace("5.5", "6.5"), "utf-8"),
        lambda: settings.with_suffix(".ang").write_text(log),
        lambda: next(settings.parent.glob("*0005.tif")).unlink(),
    ):
        before = outcome("out")
        change()
        assert_like_a_fresh_run(command, before)


def test_a_scan_that_no_longer_opens_is_reported_as_failed_and_its_result_stays():
    def verdict():
        assert run("report", "out") == 0
        with Path("out/report/scans.csv").open(encoding="utf-8") as file:
            return [row["verdict"] for row in csv.DictReader(file)]

    command, angles = ("calibrate", "-m", *SCAN, "out=out"), Path("night/a.tlt").read_text()
    assert run(*command) == 0 and verdict() == ["not judged"]
    Path("night/a.tlt").write_text("0\n90\n")
    assert run(*command) == 1 and verdict() == ["failed"]
    assert next(Path("out").glob("*/reconstruction.tif")) and not list(Path("out").rglob("*.png"))
    Path("night/a.tlt").write_text(angles)
    assert run(*command) == 0 and verdict() == ["not judged"]


RESEARCH = *TOY_SCANNER, "data.root=data", "logger=none", "progress=false"
COMMANDS = {
    "calibrate": ("calibrate", "scan=night/a.tif", *QUICK),
    "batch": ("calibrate", "-m", *SCAN),
    "apply": ("apply", "scan=night/a.tif", "geometry=fit", "format=zarr", *QUICK),
    "report on scans": ("report", "fit"),
    "evaluate": ("evaluate", *RESEARCH, "reconstructor=fbp", "method.max_steps=1", "data.limit=1"),
    "report on runs": ("report", "runs"),
    "train": ("train", *RESEARCH, "unet.features=2", "unet.poolings=1", "recipe.epochs=1"),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_no_command_changes_another_file(name, capsys):
    write_lodopab(Path("data"))
    assert (
        run(
            *COMMANDS["evaluate" if "runs" in name else "calibrate"],
            "out=" + ("runs" if "runs" in name else "fit"),
        )
        == 0
    )
    command, out = (*COMMANDS[name], "out=out", "overwrite=true"), Path("out")
    theirs = put(out, np.random.default_rng(0).permutation(other_files.NAMES))
    # Each refusal names what is in the way, until nothing is.
    while run(*command) == 1:
        assert contents(out) == theirs
        blocked = Path(
            capsys.readouterr().err.partition(" is in the way")[0].rpartition("error: ")[2]
        )
        (shutil.rmtree if blocked.is_dir() else os.unlink)(blocked)
        theirs = contents(out)
    assert_kept(theirs)
    for folder in (out, *out.glob("a-*/")):
        theirs |= put(folder, other_files.NAMES)
    assert run(*command) == 0 and len(theirs) > 20
    assert_kept(theirs)


@pytest.mark.parametrize("command", ["calibrate", "evaluate"])
def test_a_page_that_lists_no_files_is_brought_up_to_date(command):
    write_lodopab(Path("data"))
    assert run(*COMMANDS[command], "out=a") == run("report", "a", "out=out") == 0
    page, ours = Path("out/report.html"), contents(Path("out"))
    page.write_bytes(re.sub(rb'<meta name="files".*', b"", page.read_bytes()))
    for later in (*Path("out").glob("*.pdf"), *Path("out").glob("tables/*")):
        later.unlink()  # The release that listed none wrote none of these.
    theirs = put(Path("out"), ["thumbnails/me.png", "01.png"])
    assert run("report", "a", "out=out") == 0
    assert contents(Path("out")) == ours | theirs


def test_the_demo_leaves_a_page_that_it_did_not_write(capsys):
    theirs = put(Path("out"), ["report.html"])
    assert run("demo", "out=out") == 1
    assert (
        "report.html is in the way" in capsys.readouterr().err and contents(Path("out")) == theirs
    )
