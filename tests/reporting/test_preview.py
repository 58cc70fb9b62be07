import html
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial

import browser
import closed_forms
import numpy as np
import pytest
from closed_forms import noisy, relative
from commands import run
from PIL import Image
from tqdm import tqdm

from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry
from tomocal.reporting.preview import sweep
from tomocal.scans import scan_from_arrays

HALF = ScanGeometry(np.arange(90) * 2.0, 64, centre_px=35.0)
FULL = replace(HALF, angles_deg=np.arange(120) * 3.0, shift_u_px=0, shift_v_px=0)
FAN = {"pixel_size": 2, "source_origin": 80, "source_detector": 160}
SCANS = {
    "half turn": (HALF, {}),
    "offset detector": (replace(FULL, centre_px=14.5), {}),
    "fan": (replace(FULL, pixel_size=2, fan=FanBeam(80, 160)), FAN),
    "cone": (replace(FULL, rows=33, pixel_size=2, fan=ConeBeam(80, 160)), FAN | {"beam": "cone"}),
    "slanted axis": (replace(HALF, rows=64, axis_tilt_deg=25), {"axis_angle_deg": -25}),
    "axis upside down": (replace(HALF, rows=64, axis_tilt_deg=170), {"axis_angle_deg": -170}),
}
PROBE = """<script>addEventListener("load", () => {
  const shown = () => [...document.querySelectorAll("#sweep img")].filter(one => one.offsetWidth);
  const first = shown().map(one => one.alt), control = document.getElementById("centre");
  control.stepUp();
  control.dispatchEvent(new Event("input"));
  document.body.textContent = JSON.stringify({
    shown: [first, shown().map(one => one.alt)],
    label: document.querySelector("output").textContent,
    widths: [...document.images].map(image => image.naturalWidth),
    overflows: document.documentElement.scrollWidth > innerWidth,
  });
});</script>"""


@pytest.mark.parametrize("kind", SCANS)
def test_the_sweep_starts_at_the_axis_and_shows_the_object_there(kind):
    true, settings = SCANS[kind]
    scan = scan_from_arrays(noisy(closed_forms.project(true, 24)), true.angles_deg, **settings)
    found = sweep.axis_sweep(scan, keeps_centre=False)
    height = found.row - ((true.rows or 1) - 1) / 2
    image = closed_forms.image(ImageGrid(found.width_px), 24, height=height)
    errors = [relative(one, image) for one in found.slices]
    assert abs(found.centres[found.likeliest] - true.centre_px) <= 0.6
    assert abs(found.centres[np.argmin(errors)] - true.centre_px) <= 0.3 and min(errors) < 0.15


def test_a_large_scan_is_binned_and_its_centres_are_in_its_own_pixels(monkeypatch):
    for name, value in {"_SIDE": 32, "_VIEWS": 45, "_VALUES_AT_ONCE": 500}.items():
        monkeypatch.setattr(sweep, name, value)
    values = closed_forms.project(HALF, 24)
    found = sweep.axis_sweep(scan_from_arrays(values, HALF.angles_deg, centre=35), True)
    np.testing.assert_allclose(found.sinogram, values[::2], atol=1e-5)
    assert found.centres[found.likeliest :][:3].tolist() == [35, 36, 37]
    image = closed_forms.image(ImageGrid(32, 2), 24)
    assert relative(found.slices[found.likeliest], image) < 0.15


def test_laminography_shows_the_middle_plane():
    true = replace(FULL, rows=49, lean_deg=35)
    beads = [(1, (x, y, z), (0.1, 0.1, 0.1), 0) for x, y, z in ((0.5, 0.25, 0), (-0.5, 0, 0.4))]
    values = closed_forms.project(true, 24, beads)
    found = sweep.axis_sweep(scan_from_arrays(values, true.angles_deg, lean_deg=35), False)
    image = found.slices[found.likeliest]
    assert np.argwhere(image > image.max() / 2).mean(0) == pytest.approx([25.5, 43.5], abs=0.3)


@pytest.fixture
def command(tmp_path):
    file = tmp_path / "<b>scan.npy"
    np.save(file, closed_forms.project(replace(HALF, rows=20), 24))
    settings = ["angle_range=0,178", "columns=6,64", "estimate=centre", "reconstruction=fbp"]
    return [f"scan={file}", *settings, f"out={tmp_path}/out"]


def test_the_page_works_in_a_browser_and_leaves_room_for_the_result(command, tmp_path):
    assert run("preview", *command) == run("preview", *command) == 0
    page = tmp_path / "out/preview.html"
    text = page.read_text("utf-8")
    assert "<b>" not in text and "<b>scan.npy" in html.unescape(text)
    seen = browser.probed(page, PROBE, tmp_path)
    assert seen["shown"] == [["centre=35.0"], ["centre=35.5"]] and seen["label"] == "centre=35.5"
    assert min(seen["widths"]) > 0 and not seen["overflows"]
    assert run("calibrate", *command) == 0 and page.read_text("utf-8") == text


def test_another_file_of_its_name_stays(command, tmp_path, capsys):
    (page := tmp_path / "out/preview.html").parent.mkdir()
    page.write_text("mine")
    assert run("preview", *command) == 1
    assert "in the way" in capsys.readouterr().err and page.read_text() == "mine"


def test_decoding_many_images_shows_its_progress(tmp_path, monkeypatch, capsys):
    views = 200 * np.exp(-closed_forms.project(replace(HALF, rows=20), 24) / 50)
    for index, view in enumerate(views.astype("u1")):
        Image.fromarray(view).save(tmp_path / f"view{index}.png")
    monkeypatch.setattr("tomocal.scans.decoded._TILE_BYTES", 9 * views[0].size)
    monkeypatch.setattr("tomocal.cli.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("tomocal.cli.progress.tqdm", partial(tqdm, mininterval=0, miniters=0))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert run("preview", f"scan={tmp_path}", f"out={tmp_path}/out") == 0
    assert re.findall(r"Decoding: *(\d+)%", capsys.readouterr().err) == [
        *map(str, range(0, 101, 10))
    ]


def test_it_imports_nothing_that_takes_seconds(command):
    script = (
        "import sys; from tomocal.cli.main import main; main()\n"
        "assert not {'torch', 'numba', 'matplotlib'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", script, "preview", *command], capture_output=True)
    assert done.returncode == 0, done.stderr
