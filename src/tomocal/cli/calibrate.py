"""`tomocal calibrate`: calibrate and reconstruct the user's own scan."""

from omegaconf import DictConfig

from tomocal.cli import scan_command
from tomocal.cli.app import build, plain
from tomocal.cli.progress import decoding_bar, progress_bar
from tomocal.errors import InputError
from tomocal.model.registry import check_unknowns
from tomocal.results import Result
from tomocal.results.computing import Computing
from tomocal.runs import named_weight_folders
from tomocal.scans.opening import find_scan


def main() -> None:
    scan_command.run_scan_command("calibrate", calibrate)


def calibrate(config: DictConfig) -> None:
    values = plain(config)
    arguments = scan_command.scan_arguments(values)
    estimate = values["estimate"]
    if estimate is not None:
        if not isinstance(estimate, str | list):
            raise InputError(f"estimate must be a list such as [centre,angles], not {estimate!r}.")
        estimate = check_unknowns(estimate)
    # Any of these may make the image.
    weights = [path for folder in named_weight_folders() for path in folder.rglob("*.safetensors")]
    weights += scan_command.named_weights(config)
    found = find_scan(str(values["scan"]), **arguments).depending_on(files=weights)
    if scan_command.is_done(config, found):
        return
    scan_command.check_output(config, found.raw.inputs)
    computing = Computing.among(values)
    with decoding_bar(config.progress):
        scan = computing.placed(found.prepared())
    scan_command.check_output(config, scan.inputs, scan)
    scan_command.print_understanding(scan, config)
    shown = scan.warnings

    from tomocal.operators.cores import using_threads
    from tomocal.workflow import calibrate_scan

    with using_threads(computing.threads):
        if (result := scan_command.earlier_fit(config, scan)) is None:
            with progress_bar("Calibrating", config.progress) as observer:
                method, image = build(config.method), computing.of_image
                fit = calibrate_scan(scan, method, estimate, observer, **image)
            result = Result.from_fit(scan, fit, values)
    scan_command.save_and_summarise(result, config, shown)
