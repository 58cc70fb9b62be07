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
from scan_phantoms import half_turn

from tomocal import load
from tomocal.reporting.scan.figures import scale_bar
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
    # Two slices, three of the volume, two residuals, and plots of the angles and both shifts.
    assert len(seen["widths"]) == 10 and min(seen["widths"]) > 0
    assert not seen["overflows"] and seen["requests"] == 0
    for words in ("Improved", "Column 26.00 ± 0.12", "39 of 40", "Signal: line integrals", MARKUP):
        assert words in seen["text"]
    assert re.search(
        r"Tilt of the axis\sNominal\sIt does not.\sAngles\sKept\sThey help.", seen["text"]
    )


def test_the_volume_is_cut_where_the_captions_say(report):
    page, volume = report.read_text("utf-8"), load(report.parent).image
    section = page[page.index('id="volume"') : page.index('id="residuals"')]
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
