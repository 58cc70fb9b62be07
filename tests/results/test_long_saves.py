"""Saving that is cut short, or spread over workers."""

import os
import re
import signal
import sys
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
import zarr
from commands import run
from known_results import misaligned
from scan_phantoms import half_turn, mentions, project

import tomocal
from tomocal.cli import progress
from tomocal.errors import InputError, TomocalWarning
from tomocal.results import Result, formats, load
from tomocal.scans import open_scan
from tomocal.workflow import apply_geometry, levelled_rows, slabs

TRUE = replace(misaligned(40, 48, 24), shift_v_px=0, axis_tilt_deg=0)
ANGLES = half_turn(40).angles_deg
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def eight_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "rows_at_once", lambda *_: 3)
    monkeypatch.setattr(slabs.FilteredSlabs, "step", 3)
    monkeypatch.setattr(slabs.Windows, "step", 3)
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: "<p>report</p>")


@pytest.fixture
def made(monkeypatch):
    with mock.patch.object(
        slabs.Volume, "slab", autospec=True, side_effect=slabs.Volume.slab
    ) as slab:
        yield slab


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "scan.npy", project(TRUE))
    return tmp_path / "scan.npy"


def result_of(file, geometry=TRUE, **settings):
    scan = open_scan(file, ANGLES, signal="line_integrals", **settings)
    return Result.from_fit(scan, apply_geometry(scan, geometry))


def stop_halfway(fraction):
    if fraction >= 0.5:
        raise KeyboardInterrupt


def cut_short(result, out, **options):
    with pytest.raises(KeyboardInterrupt):
        result.save(out, progress=stop_halfway, **options)


def assert_saved(out, expected):
    np.testing.assert_allclose(load(out).image, expected.image, rtol=0, atol=1e-6)
    np.testing.assert_allclose(load(out).corrected, expected.corrected, rtol=0, atol=1e-6)
    assert not list(out.glob(".*"))


@pytest.mark.parametrize(("step", "thickest"), [(5, 3), (2, 2)])
def test_a_run_goes_on_where_slabs_are_cut_otherwise(
    file, tmp_path, made, monkeypatch, step, thickest
):
    """As on a device with other memory. No two slabs may share one of Zarr's chunks."""
    cut_short(result_of(file), tmp_path / "out", format="zarr")
    monkeypatch.setattr(slabs.FilteredSlabs, "step", step)
    monkeypatch.setattr(slabs.Windows, "step", step)
    made.reset_mock()
    result_of(file).save(tmp_path / "out", format="zarr")
    sizes = [call.args[1].stop - call.args[1].start for call in made.call_args_list]
    assert max(sizes) == thickest and (sum(sizes) < 24) == (thickest == 3)
    stored = zarr.open_array(tmp_path / "out" / "reconstruction.zarr" / "0", mode="r")
    assert thickest % stored.chunks[0] == 0
    monkeypatch.setattr(slabs.Windows, "step", thickest)
    assert_saved(tmp_path / "out", result_of(file))


@pytest.mark.parametrize("format", [*formats.SUFFIXES, "slices"])
def test_only_unfinished_slabs_are_made_again(file, tmp_path, made, format):
    cut_short(result_of(file), tmp_path / "out", format=format)
    assert made.call_count == 4 and not list((tmp_path / "out").glob("[!.]*"))
    result_of(file).save(tmp_path / "out", format=format)
    assert made.call_count == 8
    assert_saved(tmp_path / "out", result_of(file))


def test_whole_numbers_go_on_from_their_slabs_and_spoil_none_of_floats(file, tmp_path, made):
    cut_short(result_of(file), tmp_path / "out")
    cut_short(result_of(file), tmp_path / "out", dtype="uint16")
    with mock.patch("tomocal.results.result.publish", side_effect=KeyboardInterrupt):
        made.reset_mock()
        with pytest.raises(KeyboardInterrupt):
            result_of(file).save(tmp_path / "out", dtype="uint16")
        assert made.call_count <= 4
    assert_saved(result_of(file).save(tmp_path / "out"), result_of(file))


@pytest.mark.parametrize("change", ["file", "setting", "flat", "geometry", "code"])
def test_slabs_of_another_run_are_not_taken_over(file, tmp_path, made, change, monkeypatch):
    def opened(level=1.0, geometry=TRUE, **settings):
        scan = open_scan(file, ANGLES, flat=np.full((24, 48), level), **settings)
        return Result.from_fit(scan, apply_geometry(scan, geometry))

    np.save(file, np.exp(-project(TRUE) / 10))
    cut_short(opened(), tmp_path / "out")
    if change == "file":
        np.save(file, np.exp(-project(TRUE) / 20))
    if change == "code":
        monkeypatch.setattr("tomocal.fingerprints.code_version", lambda: f"{tomocal.__version__}+1")
    others = {
        "setting": {"zingers": False},
        "flat": {"level": 1.01},
        "geometry": {"geometry": replace(TRUE, centre_px=25.5)},
    }
    other = opened(**others.get(change, {}))
    other.save(tmp_path / "out")
    assert made.call_count == 4 + 8
    assert_saved(tmp_path / "out", other)


def test_an_edited_image_is_not_mixed_with_earlier_slabs(file, tmp_path):
    cut_short(result_of(file), tmp_path / "out")
    edited = result_of(file)
    edited.image[...] = 7
    assert (load(edited.save(tmp_path / "out")).image == 7).all()


@pytest.mark.parametrize("loss", ["gone", "cut"])
def test_a_slab_that_never_reached_the_disk_is_made_again(file, tmp_path, made, loss):
    cut_short(result_of(file), tmp_path / "out", format="zarr")
    (chunk,) = tmp_path.glob("out/.*/files/reconstruction.zarr/0/1/0/0")
    chunk.unlink() if loss == "gone" else chunk.write_bytes(chunk.read_bytes()[:100])
    result_of(file).save(tmp_path / "out", format="zarr")
    assert made.call_count == 9
    assert_saved(tmp_path / "out", result_of(file))


@pytest.mark.parametrize("centre", [26, 25.5])
def test_a_second_run_into_one_folder_is_refused_and_the_first_goes_on(file, tmp_path, centre):
    def second_run(fraction):
        with pytest.raises(InputError, match="two runs cannot share"):
            other.save(tmp_path / "out", overwrite=True)

    other = result_of(file, replace(TRUE, centre_px=centre))
    assert_saved(result_of(file).save(tmp_path / "out", progress=second_run), result_of(file))


def test_without_locks_the_run_whose_slabs_are_taken_over_stops(file, tmp_path, monkeypatch):
    def second_run(fraction):
        cut_short(result_of(file), tmp_path / "out")

    monkeypatch.setattr("tomocal.results.unfinished.FileLock", mock.Mock(side_effect=OSError))
    with pytest.raises(InputError, match="two runs cannot share"):
        result_of(file).save(tmp_path / "out", progress=second_run)
    assert_saved(result_of(file).save(tmp_path / "out"), result_of(file))


def test_the_command_keeps_its_fit_too(file, tmp_path, made, capsys):
    command = ("calibrate", f"scan={file}", "angle_range=0,175.5", f"out={tmp_path / 'out'}")
    command += ("signal=line_integrals", "estimate=centre")

    def interrupted(*more):
        with mock.patch("tomocal.cli.scan_command.saving_bar") as bar:
            bar().__enter__.return_value = stop_halfway
            assert run(*command, *more) == 130
        return capsys.readouterr().out

    first = interrupted()
    assert "cut short" not in first + interrupted("centre=25")
    with mock.patch("tomocal.workflow.calibrate_scan", side_effect=AssertionError):
        assert run(*command, "threads=1") == 0
    verdict = first[first.index("Device") :].partition("\n")[2]
    assert f"finished slabs are kept.\n{verdict}" in capsys.readouterr().out
    assert made.call_count == 4 + 4 + 4
    assert run(*command, f"out={tmp_path / 'whole'}") == 0
    assert_saved(tmp_path / "out", load(tmp_path / "whole"))


def test_two_workers_give_the_same_volume_when_one_is_killed(file, tmp_path):
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=2, **LOCAL) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(fraction):
            if victims and fraction > 0.1:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        address = cluster.scheduler_address
        result_of(file).save(tmp_path / "out", format="zarr", cluster=address, progress=kill_one)
    assert not victims
    assert_saved(tmp_path / "out", result_of(file))


def test_the_command_starts_a_local_cluster(file, tmp_path):
    saved = result_of(file).save(tmp_path / "saved")
    options = ("signal=line_integrals", "format=zarr", "cluster=local", "threads=1")
    assert run("apply", f"scan={file}", f"geometry={saved}", f"out={tmp_path}/out", *options) == 0
    assert_saved(tmp_path / "out", load(saved))


def test_waiting_for_the_first_worker_is_announced(file, tmp_path):
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOCAL) as cluster,
        warnings.catch_warnings(),
    ):
        said = []
        warnings.simplefilter("always", TomocalWarning)
        warnings.showwarning = lambda text, *_: (said.append(str(text)), cluster.scale(1))
        result_of(file).save(tmp_path / "out", format="zarr", cluster=cluster)
    assert mentions(said, "no workers yet")
    assert_saved(tmp_path / "out", result_of(file))


def test_a_scheduler_or_worker_without_this_code_is_named(file, tmp_path):
    from distributed import Client, LocalCluster

    def pretend(change):
        import sys
        import types

        sys.modules["tomocal"] = change and types.SimpleNamespace(__version__=change)
        sys.modules["tomocal.fingerprints"] = None

    def refusal(client):
        with pytest.raises(InputError) as raised:
            result_of(file).save(tmp_path / "out", format="zarr", cluster=client)
        return str(raised.value)

    with LocalCluster(n_workers=1, **LOCAL) as cluster, Client(cluster) as client:
        client.run(pretend, "0.1.0")
        assert re.search("worker at .* has tomocal 0.1.0, and this", refusal(client))
        # This scheduler shares our process.
        with mock.patch.dict(sys.modules, {"tomocal": None}):
            assert "scheduler has no tomocal" in refusal(client)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["cluster=local"], "Add format=zarr"),
        (["cluster=3", "format=zarr"], "Cannot reach a Dask scheduler"),
        (["threads=0"], "threads"),
    ],
)
def test_wrong_settings_are_refused_before_the_scan_is_read(options, message, tmp_path, capsys):
    assert run("calibrate", "scan=absent.h5", f"out={tmp_path / 'out'}", *options) == 1
    assert message in capsys.readouterr().err


def test_threads_hold_for_the_fit_and_the_images_and_no_longer(monkeypatch):
    seen, original, before = set(), levelled_rows.read_levelled, torch.get_num_threads()
    monkeypatch.setattr(
        levelled_rows, "read_levelled", lambda *a: seen.add(torch.get_num_threads()) or original(*a)
    )
    torch.set_num_threads(2)
    try:
        result = tomocal.calibrate(project(TRUE)[:, 12], ANGLES, estimate=["centre"], threads=1)
        assert result.corrected.any()
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("seconds", "said"), [(6, "about 10 min more.\n"), (0.5, "")])
def test_long_saving_is_announced_once(monkeypatch, capsys, seconds, said):
    clock = mock.Mock()
    monkeypatch.setattr(progress, "time", clock)
    with progress.saving_bar() as advance:
        for slab in range(1, 101):
            clock.monotonic.return_value = 500 + seconds * slab
            advance(slab / 100)
    assert capsys.readouterr().out.removeprefix("Saving will take ") == said
