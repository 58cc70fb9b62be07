"""`tomocal report DIR`."""

import sys
from pathlib import Path

from omegaconf import DictConfig

from tomocal.cli.app import plain, run_command
from tomocal.cli.command_line import literal
from tomocal.errors import InputError
from tomocal.results.batch import entry_of, job_folders
from tomocal.runs import runs_under


def main() -> None:
    # Hydra knows only key=value, and a folder's name may hold anything, even "=".
    first = sys.argv[1] if len(sys.argv) > 1 else "-"
    if not first.startswith("-") and ("=" not in first or Path(first).is_dir()):
        sys.argv = [sys.argv[0], f"dir={literal(first)}", *sys.argv[2:]]
    run_command("report", report)


def report(config: DictConfig) -> None:
    settings = plain(config)
    folder = Path(str(settings["dir"])).expanduser()
    if not folder.is_dir():
        raise InputError(
            f"There is no folder {folder}. Name one that `tomocal evaluate` or "
            "`tomocal calibrate -m` wrote."
        )
    out = folder / "report" if settings["out"] is None else Path(str(settings["out"]))
    if not runs_under(folder) and (jobs := job_folders(folder)):
        from tomocal.reporting.batch.page import write_batch_report

        page = write_batch_report([*map(entry_of, jobs)], folder, out)
    else:
        from tomocal.reporting.sweep.page import write_report

        page = write_report(folder, out)
    print(f"Wrote {page}")
