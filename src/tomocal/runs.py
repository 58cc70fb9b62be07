"""The folder of a training or evaluation run, which remembers the settings it was started with."""

import json
import os
import re
import shlex
import warnings
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from tomocal import __version__, ownership
from tomocal.errors import InputError, TomocalWarning
from tomocal.fingerprints import code_version, commit_of, own_commit

FORMAT_VERSION = 1
SETTINGS_NAME = "run.json"

_INCIDENTAL = re.compile(r"(out|overwrite|progress|device|logger|data\.workers)\b")


def is_incidental(key: str) -> bool:
    """Whether a setting changes where a run works or reports, and not what it computes."""
    return bool(_INCIDENTAL.match(key))


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def claim_folder(
    folder: Path, settings: Mapping[str, Any], outputs: Collection[str], overwrite: bool = False
) -> None:
    """Make `folder` this run's, keeping what an earlier start with the same settings finished.

    `outputs` are patterns of the files that the run writes. Those of a run with other settings
    are deleted if `overwrite` is set, and refused otherwise.
    """
    wanted = {key: value for key, value in flatten(settings).items() if not is_incidental(key)}
    earlier: dict[str, Any] = {}
    if _is_run(record := folder / SETTINGS_NAME):
        with suppress(InputError) if overwrite else nullcontext():
            earlier = read_record(record)
        # The records of release 0.1 list nothing.
        listed = list(map(str, earlier.get("outputs", outputs)))
    elif os.path.lexists(record):
        raise ownership.not_ours(record)
    else:
        listed = []
    unlisted = (pattern.partition("/")[0] for pattern in outputs if pattern not in listed)
    if in_the_way := [path for top in unlisted for path in folder.glob(top)]:
        raise ownership.not_ours(in_the_way[0])
    names = (str(path.relative_to(folder)) for one in outputs for path in folder.glob(one))
    present, code = ownership.files_named(folder, names), code_version()
    commits = {"commit": own_commit(), "working_folder_commit": commit_of(Path.cwd())}
    if overwrite:
        ownership.remove(folder, present)
    elif present:
        _check_settings(folder, earlier.get("settings", {}), wanted)
        code = str(earlier.get("code_version", earlier.get("tomocal_version")))
        commits = {key: earlier.get(key) for key in commits}
    if code != code_version():
        warnings.warn(
            f"{folder} was started by tomocal {code}, and this is {code_version()}. What it has "
            "finished is kept; add overwrite=true to do it all with this code.",
            TomocalWarning,
            stacklevel=2,
        )
    folder.mkdir(parents=True, exist_ok=True)
    versions = {"tomocal_version": __version__, "code_version": code} | commits
    write_record(record, versions | {"outputs": sorted({*listed, *outputs}), "settings": wanted})


def runs_under(root: Path) -> list[Path]:
    """The record of each."""
    return sorted(filter(_is_run, root.rglob(SETTINGS_NAME)))


def named_weight_folders() -> list[Path]:
    """Those in TOMOCAL_WEIGHTS."""
    names = os.environ.get("TOMOCAL_WEIGHTS", "").split(os.pathsep)
    return [Path(name).expanduser() for name in names if name]


def _is_run(path: Path) -> bool:
    """By its start, so that a damaged record counts too."""
    with suppress(OSError), path.open("rb") as file:
        return b'"tomocal_version"' in file.read(200)
    return False


def _check_settings(folder: Path, earlier: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    for key in sorted(earlier.keys() | wanted.keys()):
        if json.dumps(earlier.get(key)) != json.dumps(wanted.get(key)):
            raise InputError(
                f"{shlex.quote(str(folder))} holds a run with {key}={earlier.get(key)}, not "
                f"{wanted.get(key)}. Change out=, or add overwrite=true to replace it."
            )


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    partial.replace(path)


def write_record(path: Path, values: Mapping[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **values}, indent=1)
    write_atomically(path, f"{text}\n".encode())


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        is_newer = record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged. Run its job again with overwrite=true.") from error
    if is_newer:
        raise InputError(
            f"{path} has format {record['format_version']}, and this version reads up to "
            f"{FORMAT_VERSION}. Upgrade tomocal."
        )
    return record
