"""What `tomocal calibrate`, `apply` and `preview` share: paths, settings, saving and messages."""

import math
import sys
from collections.abc import Callable, Collection
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from omegaconf import DictConfig

from tomocal.cli.app import in_sweep, output_dir, plain, run_command
from tomocal.cli.command_line import for_hydra
from tomocal.cli.launcher import usual_device
from tomocal.cli.progress import saving_bar
from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.geometry.vectors import slice_count
from tomocal.reporting.scan.words import decisions, findings, verdict_words
from tomocal.results import Result
from tomocal.results.batch import forget_failure, note_failure
from tomocal.results.cluster import check_cluster
from tomocal.results.computing import Computing
from tomocal.results.exports import REPORT, exports
from tomocal.results.folder import check_destination
from tomocal.results.formats import files_of, stack_names
from tomocal.results.levels import check_levels
from tomocal.results.loading import is_finished, resume
from tomocal.results.record import SUMMARY
from tomocal.results.unfinished import check_alone, discard, scratches_in
from tomocal.scans import PreparedScan, ScanSettings
from tomocal.scans.opening import FoundScan

_SIMULATED = "_target_", "size", "views", "slices", "backend"
_LARGE_BYTES = 1e9
# A cube is absurd from this size on, if it is this many times as deep as there are views.
_ABSURD_BYTES, _ABSURD_DEPTH = 4e9, 8
_HANDY_COLUMNS = 1024


def run_scan_command(name: str, task: Callable[[DictConfig], None]) -> None:
    original = sys.argv
    sweeping = not {"-m", "--multirun"}.isdisjoint(original)
    sys.argv = [original[0], *(for_hydra(argument, sweeping) for argument in original[1:])]
    try:
        run_command(name, partial(_job, task))
    finally:
        sys.argv = original


def _within_memory(task: Callable[[DictConfig], None], config: DictConfig) -> None:
    try:
        task(config)
    except (MemoryError, RuntimeError) as error:
        # Torch has no class for the CPU's memory running out.
        said = "allocate memory" in str(error) or "out of memory" in str(error)
        if not (said or isinstance(error, MemoryError)):
            raise
        raise InputError("Memory ran out. Allow more, or set bin=2 or a larger bin.") from error


def _job(task: Callable[[DictConfig], None], config: DictConfig) -> None:
    """In a sweep, a failure is kept for `tomocal report`."""
    if config.device is None:
        config.device = usual_device() if in_sweep() else "cpu"
    if not in_sweep():
        return _within_memory(task, config)
    folder, scan = out_folder(config), str(Path(str(config.get("scan"))).expanduser().absolute())
    try:
        _within_memory(task, config)
    except Exception as error:
        note_failure(folder, scan, str(error) or type(error).__name__)
        raise
    forget_failure(folder)


def scan_arguments(values: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `open_scan`, after every check that needs no file."""
    stack_names(values["format"])
    check_levels(values["dtype"], values["window"])
    for key in ("overwrite", "corrected", "progress"):
        checks.flag(key, values.get(key, True))
    if not isinstance(unet := values.get("unet", True), bool | str):
        raise InputError(f"unet must be true or false, or a weights file, not {unet!r}.")
    Computing.among(values)
    if values["scan"] in ("", None):
        raise InputError("scan is required: add scan=FILE to the command.")
    check_cluster(values.get("cluster"), values["format"])
    names = [
        "angles",
        "flat",
        "dark",
        "mask",
        "vectors",
        "parts",
        *(field.name for field in fields(ScanSettings)),
    ]
    return {name: values[name] for name in names if name in values} | _beam(values["operator"])


def _beam(operator: dict[str, Any]) -> dict[str, Any]:
    """A simulated scanner's size and views mean nothing for a measured scan; its beam does."""
    if operator.get("backend", "native") != "native":
        raise InputError(
            "Measured scans use the native operator. Choose operator=parallel or operator=fan."
        )
    if "folder" in operator:
        raise InputError("operator=result is for simulations. Use `tomocal apply geometry=DIR`.")
    if "beam" not in operator:
        return {"beam": "parallel"}
    return {name: value for name, value in operator.items() if name not in _SIMULATED}


def named_weights(config: DictConfig) -> list[Path]:
    path = Path(str(config.unet)).expanduser()
    return [path] if isinstance(config.unet, str) and path.is_file() else []


def is_done(config: DictConfig, found: FoundScan) -> bool:
    """Whether an earlier start of this job has left nothing to do, which is then said."""
    folder = out_folder(config)
    if config.overwrite or not (folder / SUMMARY).exists() or not _goes_on(folder):
        return False
    if is_finished(folder, found.identity, plain(config)):
        discard(check_alone(folder))
        say(f"{config.scan} is done already, in {folder}")
        return True
    if in_sweep():
        say(f"{config.scan} is done again: an input, its result or tomocal has changed since.")
    return False


def _goes_on(folder: Path) -> bool:
    """A lone run does too, if it was killed after its last rename."""
    return in_sweep() or bool(scratches_in(folder))


def check_output(
    config: DictConfig, inputs: Collection[Path], scan: PreparedScan | None = None
) -> None:
    """Refuse now what saving would refuse after the fit."""
    image, corrected = stack_names(config.format).values()
    slices = int(_image_shape(config, scan)[0]) if scan else 1
    names = [REPORT, *files_of(image, slices), *[corrected] * config.corrected]
    if scan:
        names += exports(scan.geometry, scan.geometry, scan.name, scan.length_unit)
    size_bytes = _size_bytes(config, scan, on_the_way=True) if scan else 0
    if scan and config.thickness is None and config.box is None:
        warn(_absurd_cube(scan))
    check_destination(out_folder(config), _replaces(config), inputs, size_bytes, names)


def _replaces(config: DictConfig) -> bool:
    """A job's folder is its own, and what is stale in it must go."""
    return bool(config.overwrite) or in_sweep()


def _absurd_cube(scan: PreparedScan) -> tuple[str, ...]:
    views, rows, columns = scan.geometry.views, scan.geometry.rows or 1, scan.geometry.columns
    if (size := 4 * rows * columns**2) < _ABSURD_BYTES or columns < _ABSURD_DEPTH * views:
        return ()
    factor = scan.binning * math.ceil(columns / _HANDY_COLUMNS)
    return (
        f"The volume would be {columns} pixels deep and take {size / 1e9:,.0f} GB, from {views} "
        f"views. For a tomogram, stop now and add bin={factor} thickness=auto format=mrc.",
    )


def print_notes(scan: PreparedScan) -> None:
    say(f"Read {scan.name}", *(f"  {note}" for note in scan.notes))


def print_understanding(scan: PreparedScan, config: DictConfig) -> None:
    print_notes(scan)
    if (asked := config.get("device") or "cpu") == "cpu":
        say("Device: cpu")
    else:
        from tomocal.cli.devices import announce

        for device in scan.devices:
            announce(device, asked)
    if (size_bytes := _size_bytes(config, scan)) >= _LARGE_BYTES:
        say(f"The result will take about {size_bytes / 1e9:,.1f} GB.")
    warn(scan.warnings)


def earlier_fit(config: DictConfig, scan: PreparedScan) -> Result | None:
    if result := resume(out_folder(config), scan, plain(config)):
        say("An earlier run was cut short. Its fit and its finished slabs are kept.")
    return result


def _image_shape(config: DictConfig, scan: PreparedScan) -> NDArray[np.float64]:
    columns = scan.geometry.columns
    # What `auto` finds is not known yet, and saving checks the disk again.
    wanted = {None: columns, "auto": 0}.get(config.thickness)
    depth = min(columns, config.thickness / scan.binning) if wanted is None else wanted
    shape = np.array([slice_count(scan.geometry), depth, columns], float)
    ends = np.minimum(np.reshape(list(config.box or [0, np.inf] * 3), (3, 2)), shape[:, None])
    return ends[:, 1] - ends[:, 0]


def _size_bytes(config: DictConfig, scan: PreparedScan, on_the_way: bool = False) -> int:
    """An image of whole numbers lies on the disk in floats too, `on_the_way`."""
    each = np.dtype(config.dtype).itemsize + 4 * (on_the_way and config.dtype != "float32")
    corrected = 4 * math.prod(scan.geometry.shape) * config.corrected
    return int(each * _image_shape(config, scan).prod() + corrected)


def save_and_summarise(result: Result, config: DictConfig, already_shown: tuple[str, ...]) -> None:
    warn(tuple(warning for warning in result.warnings if warning not in already_shown))
    title, meaning = verdict_words(result)
    say(f"{title}. {meaning}", *(f"  {label}: {text}" for label, text in findings(result).items()))
    if kept := [name.lower() for name, is_kept, _ in decisions(result) if is_kept]:
        say(f"  Kept: {', '.join(kept)}")
    with saving_bar(config.progress) as advance:
        folder = result.save(
            out_folder(config),
            format=config.format,
            corrected=config.corrected,
            overwrite=_replaces(config),
            progress=advance,
            cluster=config.get("cluster"),
            dtype=config.dtype,
            window=plain(config)["window"],
        )
    say(f"Saved in {folder}. Start with {folder / REPORT}")


def out_folder(config: DictConfig) -> Path:
    return output_dir(config).expanduser()


def warn(warnings: tuple[str, ...]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)


def say(*lines: str) -> None:
    """A terminal in a legacy code page must not cost the run."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "replace").decode(encoding), flush=True)
