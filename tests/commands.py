"""Running the `tomocal` command inside the test's process or as a process of its own."""

import os
import signal
import subprocess
import sys
import time
from unittest import mock

from hydra.core.hydra_config import HydraConfig

from tomocal.cli.main import main

TOY_SCANNER = ("operator.size=16", "operator.views=12")


def run(*arguments):
    """The exit code of `tomocal ARGUMENTS`."""
    with mock.patch.object(sys, "argv", ["tomocal", *map(str, arguments)]):
        try:
            main()
        except SystemExit as stop:
            return stop.code
        finally:
            HydraConfig.instance().cfg = None
    return 0


def start(*arguments, home):
    """`tomocal ARGUMENTS` as a new process that sees none of the user's W&B settings."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("WANDB_", "NETRC"))}
    environment |= {f"WANDB_{kind}_DIR": str(home) for kind in ("DATA", "CACHE", "CONFIG")}
    environment |= {"NETRC": str(home / "netrc"), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-m", "tomocal", *map(str, arguments)],
        cwd=home,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process):
    """The output of a process that must succeed."""
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def wait_until(process, is_ready):
    deadline = time.monotonic() + 600
    while not is_ready():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.02)


def kill_when(process, is_ready, how=signal.SIGKILL, send=os.kill):
    """The output, which ends only when all of the process's children have ended too."""
    try:
        wait_until(process, is_ready)
        send(process.pid, how)
        output = process.communicate(timeout=120)[0]
    finally:
        process.kill()
    assert process.returncode == (143 if how == signal.SIGTERM else -how), output
    return output
