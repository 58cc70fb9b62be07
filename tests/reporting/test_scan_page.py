import base64
import html
import io
import re
from dataclasses import replace

import browser
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_results import known_result, misaligned, record_of
from PIL import Image
from scan_phantoms import half_turn, project

from tomocal import load
from tomocal.reporting.pictures import scale_bar
from tomocal.reporting.scan.excerpts import Excerpts
from tomocal.reporting.scan.words import findings, verdict_words

MARKUP = "<img src=x onerror=\"document.title='ran'\"> $x^2$ {{ 7 * 7 }}"
PROBE = """<script>addEventListener("load", () => {
  const clip = () => getComputedStyle(document.getElementById("before")).clipPath;
  const box = id => JSON.stringify(document.getElementById(id).getBoundingClientRect());
  const first = clip(), control = document.getElementById("slider");
  control.value = 80;
  control.dispatchEvent(new Event("input"));
  document.body.textContent = JSON.stringify({
    clips: [first, clip()],
    boxes: ["before", "after", "slider"].map(box),
    widths: [...document.images].map(image => image.naturalWidth),
    overflows: document.documentElement.scrollWidth > innerWidth,
    requests: performance.getEntriesByType("resource").length,
    text: document.body.innerText,
  });
});</script>"""

CONTROLS = """<script>addEventListener("load", async () => {
  const element = id => document.getElementById(id);
  const pixels = id => {
    const shown = element(id), canvas = document.createElement("canvas");
    canvas.width = shown.naturalWidth ?? shown.width;
    canvas.height = shown.naturalHeight ?? shown.height;
    canvas.getContext("2d").drawImage(shown, 0, 0);
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return [...data].filter((_, index) => index % 4 === 0);
  };
  const use = async (selector, value) => {
    const control = document.querySelector(selector);
    if (value === undefined) control.click();
    else Object.assign(control, { value }).dispatchEvent(new Event("input", { bubbles: true }));
    await new Promise(done => setTimeout(done, 2000));
  };
  const onTop = () => {
    element("compare").scrollIntoView();
    const { left, top } = element("compare").getBoundingClientRect();
    return document.elementsFromPoint(left + 30, top + 90).find(one => one.id !== "slider").id;
  };
  const seen = { usual: pixels("after"), tops: [onTop()] };
  for (const _ of "ab") {
    await use("#flip");
    seen.tops.push(onTop());
  }
  for (const section of ["#comparison", "#volume"]) {
    await use(`${section} [name=black][type=number]`, 0.01);
    await use(`${section} [name=white][type=range]`, 0.04);
  }
  await use("[name=plane]", 11);
  for (const id of ["after", "plain", "planes", "cut0"]) seen[id] = pixels(id);
  seen.white = document.querySelector("[name=white][type=number]").valueAsNumber;
  seen.label = document.querySelector("output").textContent;
  const place = id => JSON.stringify(element(id).getBoundingClientRect());
  seen.places = ["before", "after", "slider"].map(place);
  await use("#comparison [name=reset]");
  seen.reset = pixels("after");
  document.body.textContent = JSON.stringify(seen);
});</script>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    result = replace(
        known_result(misaligned(40, 48, 30), exclude_views=[3]), scan=MARKUP, warnings=(MARKUP,)
    )
    return result.save(tmp_path_factory.mktemp("report")) / "report.html"


def test_the_page_is_self_contained_and_keeps_users_text_as_text(report):
    page = report.read_text("utf-8")
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<img src=x" not in page and html.unescape(page).count(MARKUP) == 3


def test_the_page_works_in_a_browser(report, tmp_path):
    seen = browser.probed(report, PROBE, tmp_path)
    assert "50%" in seen["clips"][0] and "20%" in seen["clips"][1]
    assert len(set(seen["boxes"])) == 1
    # Three slices, four of the volume, two residuals, and plots of the angles and both shifts.
    assert len(seen["widths"]) == 12 and min(seen["widths"]) > 0
    assert not seen["overflows"] and seen["requests"] == 0
    for words in ("Improved", "Column 26.00 ± 0.12", "39 of 40", "Signal: line integrals", MARKUP):
        assert words in seen["text"]
    assert re.search(
        r"Tilt of the axis\sNominal\sIt does not.\sAngles\sKept\sThey help.", seen["text"]
    )


def test_the_controls_show_the_saved_values_in_a_browser(report, tmp_path):
    seen, result = browser.probed(report, CONTROLS, tmp_path), load(report.parent)
    row = int(re.search(r"Slice (\d+) with the nominal", report.read_text("utf-8"))[1])
    settings = {"exclude_views": [3], "stripes": False, "reconstruction": "fbp"}
    plain = result.apply(project(result.geometry), **settings).image
    volume = result.image
    shown = {"after": volume[row], "plain": plain[row], "planes": volume[11], "cut0": volume[row]}
    for name, image in shown.items():
        np.testing.assert_allclose(
            seen[name], np.interp(image, [0.01, 0.04], [0, 255]).flat, atol=1.5
        )
    np.testing.assert_allclose(seen["reset"], seen["usual"], atol=1)
    assert seen["tops"] == ["before", "plain", "after"] and len(set(seen["places"])) == 1
    assert (seen["white"], seen["label"]) == (0.04, "Slice 11")


@given(st.integers(1, 9), st.booleans())
def test_the_planes_to_step_through_do_not_depend_on_the_slabs(step, is_plate):
    volume = np.random.default_rng(0).random((20, 12, 16), "f4")
    every, depth = (2, 3) if is_plate else (3, 2)
    taken = Excerpts(5, 7, int(is_plate), (every, depth, 2))
    parts = [taken(volume[first : first + step], first)[2] for first in range(0, 20, step)]
    expected = volume[::every].reshape(-1, 12 // depth, depth, 8, 2).mean((2, 4))
    np.testing.assert_allclose(np.concatenate(parts), expected, rtol=1e-6)


def test_the_volume_is_cut_where_the_captions_say(report):
    page, volume = report.read_text("utf-8"), load(report.parent).image
    section = page[page.index('class="three"') : page.index('id="resolution"')]
    z, y, x = map(int, re.findall(r"<figcaption>\D+(\d+)", section))
    pictures = re.findall(r'base64,([^"]+)', section)
    for picture, cut in zip(pictures, (volume[z], volume[:, y], volume[:, :, x]), strict=True):
        shown = np.asarray(Image.open(io.BytesIO(base64.b64decode(html.unescape(picture)))))
        assert shown.shape == cut.shape
        assert np.corrcoef(shown.ravel(), cut.clip(0).ravel())[0, 1] > 0.98


@given(st.integers(8, 8000), st.floats(1e-7, 10))
def test_a_scale_bar_is_as_long_as_its_label(pixels, pixel_size):
    share, label = scale_bar(pixels, pixel_size, "mm")
    length, unit = label.split()
    mm = float(length) * {"mm": 1, "µm": 1e-3, "nm": 1e-6, "Å": 1e-7}[unit]
    assert 0.13 < share < 0.34 and mm == pytest.approx(share * pixels * pixel_size, rel=1e-3)


def test_only_what_was_estimated_is_reported():
    record = record_of(half_turn(4, 64, centre_px=30.25, shift_u_px=[3, -3, 3, -3]))
    assert findings(record) == {
        "Centre of rotation": "Column 30.25 (nominal 31.5)",
        "Shifts across the axis": "3 px RMS, at most 3 px",
        "Views used": "4 of 4",
    }
    assert "Do not trust" in verdict_words(replace(record, verdict="unreliable"))[1]
