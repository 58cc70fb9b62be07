"""What a job asks SLURM for, and the device that it then uses."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import submitit
from commands import run
from scan_phantoms import half_turn, project

from tomocal.cli import scan_command


class Submitted(Exception):
    pass


@pytest.mark.parametrize(
    ("words", "gpus"),
    [
        (["calibrate", "scan=scan.npy"], ["1"]),
        (["calibrate", "scan=scan.npy", "device=cpu"], []),
        (["apply", "scan=scan.npy", "geometry=old", "device=[cuda:0,cuda:1]"], ["2"]),
        (["evaluate", "data.root=data"], ["1"]),
        (["evaluate", "data.root=data", "device=cpu"], []),
        (["train", "data.root=data"], ["1"]),
        (["train", "data.root=data", "trainer.accelerator=cpu"], []),
        (["train", "data.root=data", "hydra.launcher.gpus_per_node=4"], ["4"]),
    ],
)
def test_a_job_asks_for_the_gpus_that_it_uses(words, gpus, tmp_path, monkeypatch):
    def submit(executor, command):
        raise Submitted(executor._make_submission_file_text(command, "0"))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda cls: 2))
    monkeypatch.setattr(submitit.SlurmExecutor, "_submit_command", submit)
    with pytest.raises(Submitted) as script:
        run(*words, "-m", "hydra/launcher=slurm", "out=out")
    assert re.findall(r"--gpus-per-node=(\d+)", str(script.value)) == gpus


@pytest.mark.parametrize(
    ("launcher", "device"),
    [
        ([], "cpu"),
        (["hydra/launcher=slurm"], "all"),
        (["hydra/launcher=slurm", "device=cpu"], "cpu"),
        (["hydra/launcher=slurm", "hydra.launcher.gpus_per_node=null"], "cpu"),
        (["hydra/launcher=submitit_slurm", "hydra.launcher.gres=gpu:2"], "all"),
    ],
)
def test_a_scan_uses_the_gpus_that_its_job_asked_for(launcher, device, tmp_path, monkeypatch):
    def here(executor, job, *arguments):
        return [
            SimpleNamespace(results=lambda a=a: [job(*a)]) for a in zip(*arguments, strict=True)
        ]

    used = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda cls: 2))
    monkeypatch.setattr(submitit.AutoExecutor, "map_array", here)
    monkeypatch.setattr(submitit, "JobEnvironment", lambda: SimpleNamespace(job_id="1"))
    monkeypatch.setattr(
        scan_command,
        "save_and_summarise",
        lambda result, *_: used.append(result.settings["device"]),
    )
    np.save("scan.npy", project(half_turn(12, 24)))
    settings = "scan=scan.npy", "angle_range=[0,165]", "estimate=[centre]", "reconstruction=fbp"
    assert run("calibrate", "-m", *settings, *launcher, "out=out") == 0
    assert used == [device]


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
def test_the_apptainer_recipe_gives_each_scan_a_job(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("apptainer").write_text("#!/bin/sh\nprintf '%s\\n' \"$@\"\n")
    Path("apptainer").chmod(0o755)
    scans = ["first.npy", "it's a=b, $HOME.npy"]
    for scan in scans:
        np.save(scan, project(half_turn(12, 24)))

    def job(number, last):
        slurm = {"SLURM_ARRAY_TASK_ID": str(number), "SLURM_ARRAY_TASK_MAX": str(last)}
        script = Path(__file__).parents[2] / "containers" / "calibrate.sbatch"
        words = ["bash", script, "t.sif", "my out", *scans, "angle_range=[0,165]", "device=cpu"]
        path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        return subprocess.run(words, env=path | slurm, capture_output=True, text=True)

    assert "--array=1-2" in job(1, 1).stderr
    for number in (1, 2, 2):
        words = job(number, 2).stdout.splitlines()
        assert words[:3] == ["run", "--nv", "t.sif"] and run(*words[3:], "estimate=[centre]") == 0
    assert len(list(Path("my out").glob("*/summary.json"))) == 2
    assert capsys.readouterr().out.count("is done already") == 1
