"""`tomocal COMMAND ...`: hands over to the command's own entry point."""

import atexit
import gc
import importlib
import sys

from tomocal import __version__
from tomocal.errors import Terminated
from tomocal.termination import ending_on_sigterm

COMMANDS = {
    "demo": "Miscalibrate a real CT slice, recover it and write a report.",
    "preview": "See in seconds how your scan is understood, with no fit.",
    "calibrate": "Calibrate and reconstruct your own scan.",
    "apply": "Reconstruct a scan with a geometry saved earlier.",
    "train": "Train a Unet.",
    "evaluate": "Simulate, calibrate and score test images.",
    "report": "Make figures and tables from a run, a sweep or many scans.",
    "dashboard": "Create a Weights & Biases workspace for the runs.",
    "check": "Try this machine's GPU: are its kernels right, and how fast?",
}


def usage() -> str:
    commands = "\n".join(f"  {name:<10} {job}" for name, job in COMMANDS.items())
    return (
        f"usage: tomocal COMMAND [key=value ...]\n\n{commands}\n\n"
        "`tomocal COMMAND --help` lists a command's settings."
    )


def main() -> None:
    original = sys.argv
    command = original[1] if len(original) > 1 else "--help"
    if command in ("-h", "--help"):
        print(usage())
    elif command == "--version":
        print(f"tomocal {__version__}")
    elif command not in COMMANDS:
        print(f"error: there is no command {command!r}.\n\n{usage()}", file=sys.stderr)
        raise SystemExit(2)
    else:
        sys.argv = [original[0], *original[2:]]
        # Searching PyTorch's objects for garbage takes seconds, while they load and again at exit.
        gc.set_threshold(*gc.get_threshold()[:2], 100)
        atexit.register(gc.freeze)
        try:
            with ending_on_sigterm():
                importlib.import_module(f"tomocal.cli.{command}").main()
        except Terminated:
            print(
                "terminated: run it again with the same out= to keep what is finished.",
                file=sys.stderr,
            )
            raise
        finally:
            sys.argv = original
