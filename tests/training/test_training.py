import shutil

import pandas as pd
import pytest
import torch
from commands import TOY_SCANNER, finish, kill_when, run, start
from other_files import assert_kept, put
from safetensors.torch import load_file
from toy_data import write_brats, write_lodopab

from tomocal.operators import OdlOperator


@pytest.fixture
def train(tmp_path):
    root = write_lodopab(tmp_path / "data")
    network = ("unet.features=4", "unet.poolings=1", "trainer.accelerator=cpu")
    return ("train", f"data.root={root}", *TOY_SCANNER, *network, "logger=none")


def checkpoint(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)


def test_killed_training_resumes_to_the_weights_of_an_unbroken_run(train, tmp_path):
    command = (*train, "recipe.epochs=10", "recipe.learning_rate=1e-2", "data.size=24")
    killed, unbroken = tmp_path / "killed", tmp_path / "unbroken"
    kill_when(start(*command, f"out={killed}", home=tmp_path), (killed / "last.ckpt").exists)
    assert not (killed / "unet.safetensors").exists()
    saved = checkpoint(killed)
    first_epoch_left = saved["epoch"] + ("images_of_epoch" not in saved)
    assert run(*command, f"out={killed}") == run(*command, f"out={unbroken}") == 0

    resumed = pd.read_csv(max(killed.glob("history/*/metrics.csv")))
    assert resumed["epoch"].min() == first_epoch_left
    weights = [load_file(folder / "unet.safetensors") for folder in (killed, unbroken)]
    torch.testing.assert_close(*weights, atol=5e-3, rtol=5e-3)
    last = resumed.dropna(subset="validation/snr_db").iloc[-1]
    assert last["validation/snr_db"] > last["validation/snr_fbp_db"] + 0.5


def test_two_processes_train_with_mixed_precision_in_a_sweep(train, tmp_path):
    options = ("trainer=ddp", "trainer.devices=2", "trainer.precision=bf16-mixed")
    recipe = ("recipe.epochs=2", "recipe.batch_size=1")
    finish(start(*train, "-m", *options, *recipe, "seed=0,1", "out=ddp", home=tmp_path))
    paths = list(tmp_path.rglob("unet.safetensors"))
    assert [checkpoint(path.parent)["global_step"] for path in paths] == [2 * 6 // 2] * 2
    assert all(load_file(path)["head.weight"].any() for path in paths)


def test_gradients_are_clipped_under_mixed_precision(train, tmp_path):
    options = ("trainer.precision=bf16-mixed", "+trainer.gradient_clip_val=1", "recipe.epochs=1")
    assert run(*train, *options, f"out={tmp_path / 'run'}") == 0
    assert load_file(tmp_path / "run/unet.safetensors")["head.weight"].any()


def test_a_finished_run_is_kept_unless_overwritten(train, tmp_path, capsys):
    command = (*train, "recipe.epochs=1", f"out={tmp_path / 'run'}")
    assert run(*command) == 0
    weights = tmp_path / "run" / "unet.safetensors"
    first = weights.read_bytes()
    assert run(*command) == 0
    assert run(*command, "seed=1") == 1
    assert "seed=0, not 1" in capsys.readouterr().err
    assert weights.read_bytes() == first
    assert run(*command, "seed=1", "overwrite=true") == 0
    assert weights.read_bytes() != first


def test_overwriting_after_a_requeue_under_slurm_starts_afresh(train, tmp_path, monkeypatch):
    command = (*train, "recipe.epochs=1", f"out={tmp_path / 'run'}")
    assert run(*command, "seed=1") == 0
    fresh = load_file(tmp_path / "run/unet.safetensors")
    assert run(*command, "overwrite=true") == 0
    shutil.copy(tmp_path / "run/last.ckpt", tmp_path / "run/hpc_ckpt_1.ckpt")
    theirs = put(tmp_path / "run", ["history/notes.txt", "history/version_0/plot.png"])
    for name, value in {
        "NTASKS": 1,
        "JOB_NAME": "unet",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert run(*command, "seed=1", "overwrite=true") == 0
    torch.testing.assert_close(load_file(tmp_path / "run/unet.safetensors"), fresh)
    assert_kept(theirs)


def test_unusable_checkpoints_are_refused(train, tmp_path, capsys):
    command = (*train, "recipe.epochs=1", f"out={tmp_path}")
    assert run(*command) == 0
    (tmp_path / "unet.safetensors").unlink()
    saved = checkpoint(tmp_path)
    for content, message in ((saved | {"format_version": 9}, "Upgrade"), ([run], "damaged")):
        torch.save(content, tmp_path / "last.ckpt")
        assert run(*command) == 1
        assert message in capsys.readouterr().err


def test_divergence_stops_training(train, tmp_path, capsys):
    assert run(*train, "recipe.learning_rate=1e30", f"out={tmp_path}") == 1
    assert "Lower recipe.learning_rate" in capsys.readouterr().err
    assert not (tmp_path / "unet.safetensors").exists()


def test_a_3d_unet_trains_on_slabs(train, tmp_path):
    volumes = ("data=brats", f"data.root={write_brats(tmp_path / 'brats')}", "operator=tilt")
    recipe = ("recipe=slabs", "recipe.slab=4", "recipe.epochs=1")
    assert run(*train, *volumes, *recipe, f"out={tmp_path}") == 0
    assert load_file(tmp_path / "unet.safetensors")["head.weight"].shape == (1, 4, 1, 1, 1)


def test_too_few_slurm_tasks_are_refused_with_the_flags(train, tmp_path, monkeypatch, capsys):
    job = {"NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0, "JOB_ID": 7, "JOB_NAME": "unet"}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    options = ("trainer=ddp", "trainer.devices=2", "trainer.precision=32-true")
    assert run(*train, *options, f"out={tmp_path}") == 1
    assert "sbatch --nodes=1 --ntasks-per-node=2" in capsys.readouterr().err


def test_a_sweep_resumes_with_other_trainer_settings_but_can_sweep_over_them(train, tmp_path):
    sweep = (*train, "-m", "recipe.epochs=1", f"out={tmp_path / 'sweep'}")

    def weights():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("unet.safetensors")}

    assert run(*sweep, "trainer.log_every_n_steps=1") == 0
    first = weights()
    assert run(*sweep, "trainer.precision=bf16-mixed") == run(*sweep) == 0
    assert weights() == first
    assert run(*sweep, "trainer.log_every_n_steps=1,2") == 0
    assert len(weights()) == 3


def test_under_odl_even_the_finer_scans_are_odls(train, tmp_path, monkeypatch):
    sizes, project = set(), OdlOperator._project

    def watched(operator, images):
        sizes.add(images.shape[-1])
        return project(operator, images)

    monkeypatch.setattr(OdlOperator, "_project", watched)
    options = "operator.backend=odl", "data.size=24", "recipe.epochs=2", "recipe.fine_fraction=1"
    assert run(*train, *options, f"out={tmp_path / 'odl'}") == 0
    assert 24 in sizes
