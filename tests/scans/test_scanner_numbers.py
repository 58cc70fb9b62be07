"""The numbers in scanners' settings files and angle logs."""

import re
import warnings

import numpy as np
import pytest
from scan_phantoms import mentions
from scanner_folders import FOLDERS, NIKON, nikon, write_folder

from tomocal.errors import InputError
from tomocal.scans import open_scan
from tomocal.scans.readers.vendors import read_acquisition

ANGLES = np.round(0.1435547 + 30.0625 * np.arange(13), 7)
ROWS = list(enumerate(ANGLES, start=1))
ANG = ["Proj\tAngle(deg)", *(f"{k}: {angle}" for k, angle in ROWS)]
CTDATA = ["Projections\tFrames", "12\t1", "Projection\tAngle(deg)\tTime(s)"]
CTDATA += [f"{k}\t{angle:011.7f}\t{0.7 * k:08.4f}" for k, angle in ROWS]
PCP = ["datos|x 2 acquisition 2.4.0", "ImgNr\tRotPos\tU\tI\tTime"]
PCP += [f"{k}\t{angle}\t100\t108\t2023-05-30 11:12:{k:02}" for k, angle in ROWS]
LOGS = {
    "cube.ang": ("cube.xtekct", ANG),
    "cube_ctdata.txt": ("cube.xtekct", CTDATA),
    "part7.pcp": ("part7.pca", PCP),
}
FORMS = {
    "plain": lambda line: line,
    "trailing comma": lambda line: line + ",",
    "trailing semicolons": lambda line: line + ";;",
    "decimal comma": lambda line: line.replace(".", ","),
    "spaces": lambda line: line.replace("\t", "   "),
    "commas": lambda line: line.replace("\t", ","),
    "semicolons": lambda line: line.replace("\t", ";").replace(".", ","),
    "quoted": lambda line: ",".join(f'"{cell}"' for cell in line.split("\t")),
}


def logged(folder, log, lines):
    settings = write_folder(folder, LOGS[log][0], views=[])
    (folder / log).write_text("\r\n".join(lines))
    return read_acquisition(settings).logged_deg


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("log", LOGS)
def test_a_log_gives_its_angles_however_it_was_saved(tmp_path, log, form):
    np.testing.assert_array_equal(logged(tmp_path, log, map(FORMS[form], LOGS[log][1])), ANGLES)


def test_one_trailing_comma_changes_nothing(tmp_path):
    assert logged(tmp_path, "cube.ang", [ANG[0], "1: 0.1435547,", *ANG[2:]])[0] == 0.1435547


@pytest.mark.parametrize(
    ("log", "line", "text", "message"),
    [
        ("part7.pcp", 5, "3\t\t100\t108\t2023-05-30 11:12:03", "line 5: an empty cell"),
        ("part7.pcp", 5, "3\t100\t108\t2023-05-30 11:12:03", "line 5: a value is missing"),
        ("part7.pcp", 3, "", "line 4: this should be image 1, not '2'"),
        ("cube.ang", 4, "3: 60.2.6", "line 4: '60.2.6' is not an angle"),
        ("cube.ang", 4, "3" + " " * 40_000, "line 4: 40,001 characters"),
    ],
)
def test_a_damaged_line_of_a_log_is_named(tmp_path, log, line, text, message):
    lines = LOGS[log][1].copy()
    lines[line - 1] = text
    with pytest.raises(InputError, match=f"{log}, {message}"):
        logged(tmp_path, log, lines)


def test_a_log_with_other_steps_than_the_scan_gets_a_warning(tmp_path):
    (tmp_path / "_ctdata.txt").write_text("\n".join(f"{k + 1}\t{15 * k}" for k in range(25)))
    assert mentions(open_scan(nikon(tmp_path)).warnings, "steps of 15°", "says 30°")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("=60000", "=60,000"),
        ("=60000", "=60 000"),
        ("=1002.0", "=1,002"),
        ("=1002.0", "=1,002.0"),
        ("\n", ",\n"),
        ("\n", ";;\n"),
        ("\n", "  # checked\n"),
        ("White", ";WhiteLevel=100\nWhite"),
    ],
)
def test_the_other_numbers_of_a_settings_file_say_what_a_comma_means(tmp_path, old, new):
    scan = read_acquisition(
        write_folder(tmp_path, "cube.xtekct", NIKON.replace(old, new), views=[])
    )
    assert (scan.white, scan.source_detector, scan.pixel_size) == (60000, 1002, 0.2)


def mutated(content, generator):
    """With a number replaced, a stretch dropped, doubled or cut off, or odd bytes put in."""
    numbers = b"0", b"-1", b"1e-300", b"1e300", b"1e999", b"nan", b"", b"9" * 5000, b"1,2,3", b"1e5"
    inserts = b"\0", b"\xff", b'"', b",", b"\t", b"\n", b"=", b"[", b"<", b" " * 40_000, b"\xd9\xa3"
    for _ in range(generator.integers(1, 4)):
        start, stop = sorted(generator.integers(len(content) + 1, size=2))
        kind, places = generator.integers(8), list(re.finditer(rb"\d[\d.]*", content))
        if kind < 4 and places:
            start, stop = places[generator.integers(len(places))].span()
            middle = numbers[generator.integers(len(numbers))]
        elif kind < 6:
            stop, middle = start, inserts[generator.integers(len(inserts))]
        else:
            middle = content[start:stop] * 2 * (kind - 6)
        content = content[:start] + middle + content[stop:]
    return content


def fuzz(settings, target, rounds, seed=0):
    """How many damaged copies of `target` open. The others must be refused for a named cause."""
    content, generator, opened = target.read_bytes(), np.random.default_rng(seed), 0
    for _ in range(rounds):
        target.write_bytes(mutated(content, generator))
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                scan = open_scan(settings, stripes=False, zingers=False)
        except InputError as error:
            cause = error.__cause__
            assert cause is None or isinstance(cause, SyntaxError | UnicodeError), (
                target.read_bytes()
            )
        else:
            assert np.isfinite(scan.read()[0]).all()
            opened += 1
    return opened


@pytest.mark.parametrize("name", [*FOLDERS, *LOGS])
def test_damage_ends_in_a_scan_or_a_clear_error(tmp_path, name):
    settings = write_folder(tmp_path, LOGS[name][0] if name in LOGS else name)
    if name in LOGS:
        (tmp_path / name).write_text("\n".join(LOGS[name][1]))
    assert 0 < fuzz(settings, tmp_path / name, 60) < 60
