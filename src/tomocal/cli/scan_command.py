"""What `tomocal calibrate` and `tomocal apply` share: paths, settings, saving and messages."""

import os
import sys
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig

from tomocal.cli.app import output_dir, plain, run_command
from tomocal.cli.progress import saving_bar
from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.reporting.scan.words import decisions, findings, verdict_words
from tomocal.results import Result
from tomocal.results.cluster import check_cluster
from tomocal.results.computing import Computing
from tomocal.results.folder import check_destination
from tomocal.results.formats import suffix_of
from tomocal.results.loading import resume
from tomocal.results.record import SUMMARY
from tomocal.scans import PreparedScan, ScanSettings

_PATH_KEYS = ("scan", "angles", "flat", "dark", "mask", "geometry", "out")
_NAME_KEYS = ("data_key", "angles_key", "flat_key", "dark_key", "angle_column", "length_unit")
_LIST_KEYS = ("estimate", "rows", "layout", "angle_range", "exclude_views")
_LARGE_BYTES = 1e9


def run_scan_command(name: str, task: Callable[[DictConfig], None]) -> None:
    original = sys.argv
    sweeping = not {"-m", "--multirun"}.isdisjoint(original)
    sys.argv = [original[0], *(_quoted(argument, sweeping) for argument in original[1:])]
    try:
        run_command(name, partial(_within_memory, task))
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


def _quoted(argument: str, sweeping: bool) -> str:
    """Spare the user Hydra's grammar in a path or a list, where it has no use."""
    key, equals, value = argument.partition("=")
    if key in _LIST_KEYS and "," in value and value[0] not in "'\"[" and not sweeping:
        return f"{key}=[{value}]"
    if not equals or key not in (*_PATH_KEYS, *_NAME_KEYS):
        return argument
    is_level = key in ("flat", "dark") and value.replace(".", "", 1).isdecimal()
    is_hydras = value in ("", "null") or value[0] in "'\"["
    if key in _PATH_KEYS and os.path.lexists(os.path.expanduser(value)):  # noqa: PTH111
        value = value.replace("${", r"\${")
    elif is_level or is_hydras or (sweeping and key != "out"):
        return argument
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def scan_arguments(values: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `open_scan`, after every check that needs no file."""
    suffix_of(values["format"])
    for key in ("overwrite", "corrected", "progress", "unet"):
        checks.flag(key, values.get(key, True))
    Computing.among(values)
    if values["scan"] in ("", None):
        raise InputError("scan is required: add scan=FILE to the command.")
    check_cluster(values.get("cluster"), values["format"])
    names = ["angles", "flat", "dark", "mask", *(field.name for field in fields(ScanSettings))]
    return {name: values[name] for name in names if name in values} | _beam(values["operator"])


def _beam(operator: dict[str, Any]) -> dict[str, Any]:
    if "_target_" not in operator:
        return operator
    # A simulated scanner's size and views mean nothing for a measured scan; its beam does.
    if operator.get("backend", "native") != "native":
        raise InputError(
            "Measured scans use the native operator. Choose operator=parallel or operator=fan."
        )
    return {"beam": "parallel"}


def check_output(config: DictConfig, scan: PreparedScan | None = None) -> None:
    """Refuse now what saving would refuse after the fit."""
    inputs: tuple[Path, ...] = ()
    if "geometry" in config:
        inputs = (Path(str(config.geometry)).expanduser() / SUMMARY,)
    inputs += scan.inputs if scan else ()
    size_bytes = _size_bytes(config, scan) if scan else 0
    check_destination(_folder(config), config.overwrite, inputs, size_bytes)


def print_understanding(scan: PreparedScan, config: DictConfig) -> None:
    _say(f"Read {scan.name}", *(f"  {note}" for note in scan.notes))
    if (asked := config.get("device", "cpu")) == "cpu":
        _say("Device: cpu")
    else:
        from tomocal.cli.devices import announce

        announce(scan.device, asked)
    if (size_bytes := _size_bytes(config, scan)) >= _LARGE_BYTES:
        _say(f"The result will take about {size_bytes / 1e9:,.1f} GB.")
    _warn(scan.warnings)


def earlier_fit(config: DictConfig, scan: PreparedScan) -> Result | None:
    if result := resume(_folder(config), scan, plain(config)):
        _say("An earlier run was cut short. Its fit and its finished slabs are kept.")
    return result


def _size_bytes(config: DictConfig, scan: PreparedScan) -> int:
    views, columns = scan.geometry.views, scan.geometry.columns
    return int(4 * (scan.geometry.rows or 1) * columns * (columns + views * config.corrected))


def save_and_summarise(result: Result, config: DictConfig, already_shown: tuple[str, ...]) -> None:
    _warn(tuple(warning for warning in result.warnings if warning not in already_shown))
    title, meaning = verdict_words(result)
    _say(f"{title}. {meaning}", *(f"  {label}: {text}" for label, text in findings(result).items()))
    if kept := [name.lower() for name, is_kept, _ in decisions(result) if is_kept]:
        _say(f"  Kept: {', '.join(kept)}")
    with saving_bar(config.progress) as advance:
        folder = result.save(
            _folder(config),
            format=config.format,
            corrected=config.corrected,
            overwrite=config.overwrite,
            progress=advance,
            cluster=config.get("cluster"),
        )
    _say(f"Saved in {folder}. Start with {folder / 'report.html'}")


def _folder(config: DictConfig) -> Path:
    return output_dir(config).expanduser()


def _warn(warnings: tuple[str, ...]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)


def _say(*lines: str) -> None:
    """A terminal in a legacy code page must not cost the run."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "replace").decode(encoding), flush=True)
