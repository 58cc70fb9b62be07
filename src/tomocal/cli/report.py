"""`tomocal report DIR`."""

import json
import sys
from pathlib import Path

from omegaconf import DictConfig

from tomocal.cli.app import plain, run_command
from tomocal.errors import InputError
from tomocal.results.batch import entry_of, job_folders
from tomocal.runs import SETTINGS_NAME


def main() -> None:
    # Hydra knows only key=value, and a folder's name may hold anything, even "=".
    first = sys.argv[1] if len(sys.argv) > 1 else "-"
    if not first.startswith("-") and ("=" not in first or Path(first).is_dir()):
        literal = json.dumps(first.replace("${", r"\${"), ensure_ascii=False).replace("\\\\", "\\")
        sys.argv = [sys.argv[0], f"dir={literal}", *sys.argv[2:]]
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
    if not any(folder.rglob(SETTINGS_NAME)) and (jobs := job_folders(folder)):
        from tomocal.reporting.batch.page import write_batch_report

        page = write_batch_report([*map(entry_of, jobs)], folder, out, settings["overwrite"])
    else:
        from tomocal.reporting.sweep.page import write_report

        page = write_report(folder, out, settings["overwrite"])
    print(f"Wrote {page}")
