"""`tomocal apply`: reconstruct a scan with a geometry saved earlier."""

from omegaconf import DictConfig

from tomocal.cli import scan_command
from tomocal.cli.app import plain
from tomocal.results import Result, load
from tomocal.results.computing import Computing
from tomocal.results.transfer import open_like, reuse


def main() -> None:
    scan_command.run_scan_command("apply", apply)


def apply(config: DictConfig) -> None:
    values = plain(config)
    arguments = scan_command.scan_arguments(values)
    saved = load(str(values["geometry"]))
    scan_command.check_output(config)
    computing = Computing.among(values)
    scan = computing.placed(open_like(saved, str(values["scan"]), **arguments))
    scan_command.check_output(config, scan)
    scan_command.print_understanding(scan, config)
    shown = scan.warnings
    fit = reuse(saved, scan, computing.threads, computing.reconstruction, computing.thickness)
    result = Result.from_fit(scan, fit, values)
    scan_command.save_and_summarise(result, config, shown)
