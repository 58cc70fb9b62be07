import json
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import pytest
import wandb
from click.testing import CliRunner
from commands import TOY_SCANNER, finish, run, start
from toy_data import write_lodopab
from wandb.cli.cli import cli
from wandb.proto.wandb_internal_pb2 import Record
from wandb.sdk.lib.wbauth import write_netrc_auth
from wandb.sdk.wandb_setup import singleton

from tomocal.errors import TomocalWarning
from tomocal.tracking.dashboard import build_workspace
from tomocal.tracking.tracker import Tracker

BLOCK = 32768


@pytest.fixture(autouse=True)
def no_account(tmp_path, monkeypatch):
    for name in ("WANDB_API_KEY", "WANDB_MODE", "WANDB_BASE_URL", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for kind in ("DATA", "CACHE", "CONFIG"):
        monkeypatch.setenv(f"WANDB_{kind}_DIR", str(tmp_path))
    wandb.teardown()
    yield
    wandb.teardown()


def read_run(path):
    """The records of a run-*.wandb file, which is a LevelDB log after seven bytes of header."""
    wandb.teardown()  # W&B's service may still be writing after a run has finished.
    data, position, payload, records = path.read_bytes(), 7, b"", []
    while position + 7 <= len(data):
        if (left := BLOCK - position % BLOCK) < 7:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        payload += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # A whole record, or the last part of one.
            records.append(Record.FromString(payload))
            payload = b""
    return records


def logged_keys(records):
    return {item.key or item.nested_key[0] for record in records for item in record.history.item}


def test_a_multirun_leaves_one_offline_run_for_each_job(tmp_path):
    write_lodopab(tmp_path / "data" / "lodopab")
    quick = (*TOY_SCANNER, "reconstructor=fbp", "method.max_steps=2", "data.limit=2")
    finish(start("evaluate", "-m", *quick, "noise.angle_snr=20,30", "out=sweep", home=tmp_path))
    paths = sorted(tmp_path.glob("sweep/*/wandb/offline-run-*/run-*.wandb"))
    assert len(paths) == 2
    for path, angle_snr in zip(paths, (20, 30), strict=True):
        records = read_run(path)
        (header,) = [record.run for record in records if record.HasField("run")]
        config = {item.key: json.loads(item.value_json) for item in header.config.update}
        assert (header.run_group, config["noise"]["angle_snr"]) == ("sweep", angle_snr)
        curves = {"fit/loss", "fit/angle_error_deg", "fit/detector_error", "fit/snr_db"}
        assert logged_keys(records) >= {*curves, "scan/snr_db", "images", "scans"}
        summary = {item.key: item.value_json for r in records for item in r.summary.update}
        metrics = json.loads((path.parents[2] / "metrics.json").read_text())
        assert json.loads(summary["snr_db"]) == metrics["snr_db"]
        assert summary["image_count"] == "2" and "images" not in summary
        items = (item for record in records for item in record.history.item)
        steps = [int(i.value_json) for i in items if "fit/step" in (i.key, *i.nested_key)]
        assert steps == sorted(set(steps))


def test_a_direct_run_logs_no_representation(tmp_path):
    data = f"data.root={write_lodopab(tmp_path / 'data')}", "data.limit=1", *TOY_SCANNER
    assert run("evaluate", *data, "reconstructor=fbp", "approach=direct", f"out={tmp_path}/a") == 0
    (path,) = tmp_path.rglob("run-*.wandb")
    keys = {item.key for record in read_run(path) for item in record.run.config.update}
    assert "method" in keys and "representation" not in keys


def test_training_logs_its_weights_offline_when_the_server_is_down(tmp_path, monkeypatch, capsys):
    class Down(BaseHTTPRequestHandler):
        def do_POST(self):
            self.send_error(503)

    with ThreadingHTTPServer(("127.0.0.1", 0), Down) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        data = (f"data.root={write_lodopab(tmp_path / 'data')}", *TOY_SCANNER)
        quick = ("recipe.epochs=1", "unet.features=2", "trainer.log_every_n_steps=1")
        assert run("train", *data, *quick, "logger.timeout=1", f"out={tmp_path}") == 0
        wandb.teardown()
        server.shutdown()
    assert "logged offline" in capsys.readouterr().err
    (path,) = tmp_path.glob("wandb/offline-run-*/run-*.wandb")
    records = read_run(path)
    assert logged_keys(records) >= {"train/loss", "validation/snr_db", "images"}
    files = [entry.path for record in records for entry in record.artifact.manifest.contents]
    assert files == ["unet.safetensors"]


def test_failures_while_logging_warn_once_and_spare_the_job(tmp_path):
    broken = mock.Mock(**{"log.side_effect": OSError("gone"), "finish.side_effect": OSError()})
    with (
        mock.patch("wandb.init", return_value=broken),
        pytest.warns(TomocalWarning, match="gone") as caught,
        Tracker().run(tmp_path, "evaluate", "group", {}) as tracker,
    ):
        tracker.log({"loss": 1.0})
        tracker.log({"loss": 0.5})
    assert len(caught) == 1
    broken.finish.assert_called_once_with(0)


def wandb_command(*arguments):
    """W&B's own command line, and then its settings read afresh, as by a new process."""
    assert CliRunner().invoke(cli, arguments).exit_code == 0
    wandb.teardown()


def log_in(host):
    """What `wandb login` saves, by its own code, without its requests to the server."""
    files = singleton().settings.read_system_settings()
    if host:
        files.set("base_url", host, globally=True)
        files.save()
    write_netrc_auth(host=host or wandb.Settings().base_url, api_key="0" * 40)
    wandb.teardown()


@pytest.mark.parametrize("host", [None, "http://127.0.0.1:9"], ids=["cloud", "self-hosted"])
def test_mode_follows_wandbs_own_commands(host, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Tracker().mode == "offline"
    log_in(host)
    assert Tracker().mode == "online"
    for command, mode in (("offline", "offline"), ("disabled", "disabled"), ("enabled", "online")):
        wandb_command(command)
        assert Tracker().mode == mode
    monkeypatch.setenv("WANDB_MODE", "offline")
    assert Tracker().mode == "offline"


def test_a_key_for_another_server_is_no_key(monkeypatch):
    log_in(None)
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    wandb.teardown()
    assert Tracker().mode == "offline"


def test_dashboard_builds_offline_and_uploads_only_with_a_key(monkeypatch, capsys):
    specification = build_workspace("team", "tomocal", "view")._to_model().model_dump_json()
    for key in ("fit/angle_error_deg", "validation/snr_db", "noise", "scans", "images"):
        assert key in specification
    assert run("dashboard", "entity=team") == 1
    assert "wandb login" in capsys.readouterr().err
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    with mock.patch("wandb_workspaces.workspaces.Workspace.save") as save:
        save.return_value.url = "the address"
        assert run("dashboard", "entity=team") == 0
    assert "the address" in capsys.readouterr().out
