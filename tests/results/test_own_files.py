"""Saving replaces only what an earlier result lists, whenever it is cut short."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import closed_forms
import numpy as np
import other_files
import pytest
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from other_files import assert_kept, contents, put

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.results import Result, formats, load
from tomocal.results.folder import publish
from tomocal.scans import open_scan
from tomocal.workflow import apply_geometry, slabs

STORED = Path(__file__).parent / "format_version_1"
TILTS = np.arange(-60.0, 61, 15)
CONE = {"beam": "cone", "source_origin": 60, "source_detector": 120}


@pytest.fixture(scope="module", autouse=True)
def plain_report():
    with mock.patch("tomocal.reporting.scan.page.scan_report", return_value="<p>report</p>"):
        yield


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "scan.npy"
    np.save(path, closed_forms.project(ScanGeometry(TILTS, 16, 6), 5))
    return path


@pytest.fixture(scope="module")
def results(file):
    def made(**settings):
        scan = open_scan(file, TILTS, pixel_size=1, **settings)
        return Result.from_fit(scan, apply_geometry(scan, scan.geometry, "fbp"))

    return {"stack": made(), "cone": made(**CONE), "slice": made(rows=3)}


def listed(folder):
    summary = json.loads((folder / "summary.json").read_text())
    return {Path(name).parts[0] for name in ("summary.json", *summary["written"])}


def test_overwriting_leaves_the_users_stacks_beside_a_result(results, tmp_path):
    results["stack"].save(tmp_path)
    theirs = put(tmp_path, ["reconstruction.mrc", "corrected.h5", "reconstruction.zarr/labels/0"])
    for format in ("tiff", "zarr", "zarr", "tiff"):
        saved = results["stack"].save(tmp_path, format=format, overwrite=True)
        np.testing.assert_array_equal(load(saved).corrected, results["stack"].corrected)
        assert_kept(theirs)
    assert [path.name for path in (tmp_path / "reconstruction.zarr").iterdir()] == ["labels"]


@pytest.mark.parametrize("name", ["summary.json", "astra_cone_vec.txt", "reconstruction.tif"])
def test_a_users_file_of_one_of_our_names_is_refused_even_with_overwrite(results, tmp_path, name):
    theirs = put(tmp_path, [name, "corrected.mrc"])
    with pytest.raises(InputError, match=f"{name} is in the way"):
        results["cone"].save(tmp_path, overwrite=True)
    assert contents(tmp_path) == theirs


@pytest.mark.parametrize(
    ("first", "then"), list(itertools.permutations(["stack", "cone", "slice"], 2))
)
def test_nothing_of_an_earlier_result_survives(results, tmp_path, first, then):
    results[first].save(tmp_path / "out", format="zarr")
    results[then].save(tmp_path / "out", overwrite=True)
    names = {path.name for path in results[then].save(tmp_path / "fresh").iterdir()}
    assert {path.name for path in (tmp_path / "out").iterdir()} == names == listed(tmp_path / "out")
    assert ("astra_cone_vec.txt" in names) == (then == "cone")


def test_a_result_that_lists_only_its_stacks_is_replaced_whole(results, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    theirs = put(tmp_path, ["astra_fanflat_vec.txt", "imod.sh"])
    results["cone"].save(tmp_path, format="mrc", overwrite=True)
    assert {path.name for path in set(tmp_path.iterdir()) - set(theirs)} == listed(tmp_path)
    assert_kept(theirs)


def test_an_edited_summary_reaches_nothing_outside_its_folder(results, tmp_path):
    out, theirs = results["slice"].save(tmp_path / "out"), put(tmp_path, ["far/notes"])
    (out / "link").symlink_to(tmp_path / "far")
    summary = json.loads((out / "summary.json").read_text())
    summary["written"] += ["../far/notes", str(tmp_path / "far/notes"), "link/notes", "", ".", 3]
    (out / "summary.json").write_text(json.dumps(summary))
    results["slice"].save(out, overwrite=True)
    assert_kept(theirs)


SAVES = st.tuples(
    st.sampled_from(["stack", "cone", "slice"]), st.sampled_from(list(formats.SUFFIXES))
)
OTHERS = st.lists(st.sampled_from(other_files.NAMES), max_size=4)


@given(st.lists(st.tuples(OTHERS, SAVES), min_size=2, max_size=3))
def test_no_save_changes_another_file(results, tmp_path_factory, steps):
    out, theirs = tmp_path_factory.mktemp("out"), {}
    for names, (kind, format) in steps:
        theirs |= put(out, names)
        before = contents(out)
        try:
            results[kind].save(out, format=format, overwrite=True)
        except InputError as error:
            assert any(f"{path}" in str(error) for path in theirs) and contents(out) == before
        else:
            np.testing.assert_array_equal(load(out).corrected, results[kind].corrected)
        assert_kept(theirs)


@pytest.mark.parametrize("given_as", ["", "geometry.json", "report.html"])
def test_apply_never_replaces_its_geometry(results, file, tmp_path, capsys, given_as):
    before = contents(results["stack"].save(tmp_path))
    geometry = f"geometry={tmp_path / given_as}"
    assert run("apply", f"scan={file}", geometry, f"out={tmp_path}", "overwrite=true") == 1
    assert "would replace the input" in capsys.readouterr().err and contents(tmp_path) == before


def test_a_zarr_that_is_the_input_is_not_replaced(results, tmp_path):
    scan = open_scan(results["stack"].save(tmp_path, format="zarr") / "corrected.zarr")
    again = Result.from_fit(scan, apply_geometry(scan, scan.geometry, "fbp"))
    with pytest.raises(InputError, match="would replace the input"):
        again.save(tmp_path, overwrite=True)


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_at(step):
    """Like a kill, it lets no later rename or deletion happen."""
    count = itertools.count()

    def fatal(function):
        def call(*arguments, **options):
            if next(count) >= step:
                raise Killed
            return function(*arguments, **options)

        return call

    changes = {name: fatal(getattr(os, name)) for name in ("replace", "rename", "unlink", "rmdir")}

    with contextlib.ExitStack() as dying:

        def publishing(*arguments):
            dying.enter_context(mock.patch.multiple(os, **changes))
            publish(*arguments)

        with mock.patch("tomocal.results.result.publish", publishing):
            yield


@pytest.mark.parametrize(
    ("kind", "earlier"), [("stack", None), ("stack", "cone"), ("slice", "stack")]
)
def test_a_save_that_is_killed_at_any_rename_finishes_the_next_time(
    results, tmp_path, kind, earlier
):
    new, options = results[kind], {"format": "zarr", "overwrite": bool(earlier)}
    start, expected = tmp_path / "start", new.corrected
    theirs = ["reconstruction.zarr/labels/0"]
    if earlier:
        results[earlier].save(start, format="zarr")
    put(start, theirs)
    for step in itertools.count():
        out = shutil.copytree(start, tmp_path / str(step))
        with contextlib.suppress(Killed), killed_at(step):
            new.save(out, **options)
        if (out / "summary.json").exists() and load(out).geometry == new.geometry:
            break
        if (out / "summary.json").exists():
            np.testing.assert_array_equal(load(out).corrected, results[earlier].corrected)
        with mock.patch.object(
            slabs.Volume, "slab", autospec=True, side_effect=slabs.Volume.slab
        ) as made:
            new.save(out, **options)
        np.testing.assert_array_equal(load(out).corrected, expected)
        assert {path.relative_to(out).parts[0] for path in contents(out)} == listed(out)
        assert (out / theirs[0]).exists()
        assert kind == "slice" or not made.called
    assert step > 8


KILLED_AT_A_RENAME = """
import os, signal, sys
from tomocal.cli.main import main
original, name = os.replace, sys.argv.pop()
def replace(source, target):
    original(source, target)
    if os.path.normpath(target) == name:
        os.kill(os.getpid(), signal.SIGKILL)
os.replace = replace
main()
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("name", ["angles.tlt", "summary.json"])
def test_the_command_finishes_after_a_real_kill(results, file, tmp_path, name):
    saved, out = results["stack"].save(tmp_path / "saved"), tmp_path / "out"
    command = "apply", f"scan={file}", f"geometry={saved}", f"out={out}", "reconstruction=fbp"
    # As in any process that is started after ODL has been imported.
    inherited = os.environ | {"SCIPY_ARRAY_API": "1"}
    script = [sys.executable, "-c", KILLED_AT_A_RENAME, *command, str(out / name)]
    done = subprocess.run(script, env=inherited)
    assert done.returncode == -signal.SIGKILL and (out / name).exists()
    assert run(*command) == 0
    np.testing.assert_array_equal(load(out).corrected, load(saved).corrected)
    assert {path.name for path in out.iterdir()} == listed(out)


@pytest.mark.parametrize("format", formats.SUFFIXES)
def test_running_out_of_room_is_said_plainly(results, tmp_path, format):
    resource = pytest.importorskip("resource")
    before, limits = (
        contents(results["cone"].save(tmp_path)),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(InputError, match="no room left"):
            results["stack"].save(tmp_path, format=format, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before
