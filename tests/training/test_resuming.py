"""Training that is stopped at any step, by a real signal, and started again."""

import os
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch
from commands import TOY_SCANNER, finish, kill_when, run, start, wait_until
from pytorch_lightning import Callback
from safetensors.torch import load_file
from toy_data import write_lodopab

from tomocal.datasets.modules import LodopabDataModule
from tomocal.errors import Terminated
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors.unet import Unet
from tomocal.training import checkpoints
from tomocal.training.fit import fit_unet
from tomocal.training.module import UnetModule
from tomocal.training.recipe import Recipe


class Watch(Callback):
    """Notes each batch and its learning rate, and sends a signal during the batch number `stop`."""

    def __init__(self, stop=None, how=signal.SIGTERM):
        self.stop, self.how, self.batches, self.rates, self.validated = stop, how, [], [], []

    def on_before_backward(self, trainer, *_):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        if len(self.rates) == self.stop:
            os.kill(os.getpid(), self.how)

    def on_train_batch_start(self, trainer, module, images, index):
        self.batches.append(images)

    def on_validation_end(self, trainer, module):
        self.validated.append(trainer.current_epoch)


@contextmanager
def handling(number, handler):
    earlier = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, earlier)


def terminate(*_):
    raise Terminated


@pytest.fixture
def fit(tmp_path):
    root, operator = write_lodopab(tmp_path / "data"), NativeOperator(*half_turn_scan(16, 12))

    def fit(out, watch, batch_size=2, epochs=3, on_sigterm=terminate, **options):
        torch.manual_seed(0)
        module = UnetModule(Unet(2, 2, 1), operator, Recipe(epochs=epochs))
        data = LodopabDataModule(root, 16, batch_size=batch_size, augment=True)
        options |= {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}
        with handling(signal.SIGTERM, on_sigterm), suppress(Terminated):
            fit_unet(module, data, tmp_path / out, credit="", callbacks=(watch,), **options)
        return watch

    return fit


@pytest.fixture
def command(tmp_path):
    network = ("unet.features=4", "unet.poolings=1", "trainer.accelerator=cpu", "logger=none")
    data = (f"data.root={write_lodopab(tmp_path / 'data')}", *TOY_SCANNER)
    return ("train", *data, *network, "recipe.epochs=12", "recipe.batch_size=1")


def weights(folder):
    return load_file(folder / "unet.safetensors")


@pytest.mark.parametrize("stop", range(1, 10))
def test_a_run_stopped_at_any_step_ends_as_an_unbroken_one(fit, stop, tmp_path):
    whole, first = fit("unbroken", Watch()), fit("stopped", Watch(stop))
    assert len(first.batches) == stop and not (tmp_path / "stopped/unet.safetensors").exists()
    rest = fit("stopped", Watch())
    # Of three steps in an epoch, only the last is taken again.
    done = stop - (stop % 3 == 0)
    torch.testing.assert_close(rest.batches, whole.batches[done:], atol=0, rtol=0)
    assert first.validated + rest.validated == [0, 1, 2]
    both = weights(tmp_path / "stopped"), weights(tmp_path / "unbroken")
    torch.testing.assert_close(*both, atol=1e-6, rtol=0)


@pytest.mark.parametrize("accumulated", [1, 2])
def test_a_run_stopped_again_and_again_still_ends(fit, accumulated, tmp_path):
    options = {"batch_size": 1, "epochs": 2, "accumulate_grad_batches": accumulated}
    fit("unbroken", Watch(), **options)
    for _ in range(8):
        if not (tmp_path / "stopped/unet.safetensors").exists():
            fit("stopped", Watch(stop=accumulated + 1), **options)
    both = weights(tmp_path / "stopped"), weights(tmp_path / "unbroken")
    torch.testing.assert_close(*both, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("sizes", "stop", "done"),
    [((1, 3), 16, 5), ((1, 3), 13, 4), ((3, 1), 5, 15)],
    ids=["fewer steps", "none of the epoch's", "more steps"],
)
def test_other_batches_go_on_from_the_same_share_of_training(fit, sizes, stop, done):
    fit("resumed", Watch(stop), sizes[0], epochs=4)
    rest, whole = (fit(out, Watch(), sizes[1], epochs=4) for out in ("resumed", "unbroken"))
    assert rest.rates == pytest.approx(whole.rates[done:]) and min(rest.rates) > 0
    torch.testing.assert_close(rest.batches, whole.batches[done:])


def test_a_handler_that_ignores_sigterm_is_told_and_training_goes_on(fit, tmp_path):
    saved = []

    def note(*_):
        saved.append(torch.load(tmp_path / "run/last.ckpt", weights_only=True)["global_step"])

    assert len(fit("run", Watch(stop=4), on_sigterm=note).batches) == 9
    assert saved == [4]


def test_a_call_to_requeue_waits_for_a_checkpoint(fit):
    with handling(signal.SIGUSR2, terminate):
        fit("run", Watch(stop=4, how=signal.SIGUSR2))
    assert len(fit("run", Watch()).batches) == 5


def test_an_error_that_follows_sigterm_counts_as_termination(fit):
    class LosesAWorker(Watch):
        def on_after_backward(self, *_):
            raise RuntimeError("DataLoader worker is killed by signal")

    assert len(fit("run", LosesAWorker(stop=1)).batches) == 1
    with pytest.raises(RuntimeError, match="worker"):
        fit("run", LosesAWorker())


def test_a_long_epoch_is_saved_on_the_way(fit, monkeypatch):
    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN", 0)
    with handling(signal.SIGUSR1, terminate):
        fit("run", Watch(stop=3, how=signal.SIGUSR1), batch_size=1, epochs=1)
    assert len(fit("run", Watch(), batch_size=1, epochs=1).batches) == 4


@pytest.mark.parametrize(
    "options",
    [
        ("data.workers=1",),
        pytest.param(
            ("trainer=ddp", "trainer.devices=2", "trainer.precision=32-true"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["workers", "two processes"],
)
def test_the_command_ends_on_sigterm_with_a_message_and_resumes(command, options, tmp_path):
    command = (*command, *options)
    process = start(*command, "out=stopped", home=tmp_path)
    # As a scheduler does, to every process of the job.
    output = kill_when(process, (tmp_path / "stopped/last.ckpt").exists, signal.SIGTERM, os.killpg)
    assert "terminated" in output and "Traceback" not in output
    assert not (tmp_path / "stopped/unet.safetensors").exists()
    for out in ("stopped", "unbroken"):
        if "trainer=ddp" in options:
            finish(start(*command, f"out={out}", home=tmp_path))
        else:
            assert run(*command, "data.workers=0", f"out={tmp_path / out}") == 0
    both = weights(tmp_path / "stopped"), weights(tmp_path / "unbroken")
    torch.testing.assert_close(*both, atol=1e-5, rtol=0)


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the job in /proc")
def test_submitit_requeues_a_preempted_job(command, tmp_path):
    process = start(*command, "-m", "hydra/launcher=submitit_local", "out=sweep", home=tmp_path)
    wait_until(process, lambda: any(tmp_path.rglob("last.ckpt")))
    (log,) = tmp_path.rglob("*_log.out")
    controller = log.name.split("_")[0]
    job = int(Path(f"/proc/{controller}/task/{controller}/children").read_text())
    for number in (signal.SIGTERM, signal.SIGUSR2):
        os.kill(job, number)
    finish(process)
    assert "Requeued job" in log.read_text()
    (folder,) = (path.parent for path in tmp_path.rglob("unet.safetensors"))
    assert run(*command, f"out={tmp_path / 'unbroken'}") == 0
    torch.testing.assert_close(weights(folder), weights(tmp_path / "unbroken"), atol=1e-4, rtol=0)
