"""The folder of a training or evaluation run, which remembers the settings it was started with."""

import json
import re
import shlex
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from tomocal import __version__
from tomocal.errors import InputError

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

    `outputs` names the files and folders that the run writes. Those of a run with other settings
    are deleted if `overwrite` is set, and refused otherwise.
    """
    wanted = {key: value for key, value in flatten(settings).items() if not is_incidental(key)}
    present = [folder / name for name in outputs if (folder / name).exists()]
    is_ours = (folder / SETTINGS_NAME).exists()
    if present and not is_ours:
        raise InputError(f"{present[0]} is in the way, and tomocal did not write it. Change out=.")
    if overwrite:
        for path in present:
            (shutil.rmtree if path.is_dir() else Path.unlink)(path)
    elif any(path.is_file() or any(path.iterdir()) for path in present):
        earlier = read_record(folder / SETTINGS_NAME).get("settings", {})
        for key in sorted(earlier.keys() | wanted.keys()):
            if json.dumps(earlier.get(key)) != json.dumps(wanted.get(key)):
                raise InputError(
                    f"{shlex.quote(str(folder))} holds a run with {key}={earlier.get(key)}, not "
                    f"{wanted.get(key)}. Change out=, or add overwrite=true to replace it."
                )
    folder.mkdir(parents=True, exist_ok=True)
    write_record(folder / SETTINGS_NAME, {"tomocal_version": __version__, "settings": wanted})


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
