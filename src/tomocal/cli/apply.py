"""`tomocal apply`: reconstruct a scan with a geometry saved earlier."""

from omegaconf import DictConfig

from tomocal.cli import scan_command
from tomocal.cli.app import plain
from tomocal.cli.progress import decoding_bar
from tomocal.results import Result, load
from tomocal.results.computing import Computing
from tomocal.results.loading import result_folder
from tomocal.results.record import GEOMETRY, SUMMARY
from tomocal.results.transfer import find_like, reuse, with_hand_of


def main() -> None:
    scan_command.run_scan_command("apply", apply)


def apply(config: DictConfig) -> None:
    values = plain(config)
    arguments = scan_command.scan_arguments(values)
    saved = load(str(values["geometry"]))
    records = [result_folder(str(values["geometry"])) / name for name in (SUMMARY, GEOMETRY)]
    records += scan_command.named_weights(config)
    found = find_like(saved, str(values["scan"]), **arguments).depending_on(files=records)
    if scan_command.is_done(config, found):
        return
    scan_command.check_output(config, inputs := [*records, *found.raw.inputs])
    computing = Computing.among(values)
    with decoding_bar(config.progress):
        scan = computing.placed(with_hand_of(saved, found.prepared()))
    scan_command.check_output(config, inputs, scan)
    scan_command.print_understanding(scan, config)
    shown = scan.warnings
    fit = reuse(saved, scan, computing)
    result = Result.from_fit(scan, fit, values)
    scan_command.save_and_summarise(result, config, shown)
