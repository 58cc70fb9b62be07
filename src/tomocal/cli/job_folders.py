"""The names of a sweep's job folders, by which a sweep that is started again finds its work."""

import hashlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from tomocal.runs import is_incidental

_HARDWARE = re.compile(r"\+*(trainer(\.\w+)*)=")


def job_folder(
    overrides: Iterable[str], ignored: Collection[str] = (), sweep: str | None = None
) -> str:
    """A name that depends only on a job's settings, but for the `ignored` ones.

    A folder in `sweep` that is named after those too keeps its job.
    """
    pairs = sorted(override.lstrip("+~").partition("=")[::2] for override in overrides)
    pairs = [pair for pair in pairs if not is_incidental(pair[0])]
    if sweep is not None and (Path(str(sweep)) / _name(pairs)).is_dir():
        return _name(pairs)
    pairs = [pair for pair in pairs if pair[0] not in ignored]
    files = [
        Path(value.strip("'\"")).stem for key, value in pairs if key == "scan" and "/" in value
    ]
    return _name(pairs, files)


def ignoring_hardware(arguments: Iterable[str]) -> list[str]:
    """An override that keeps `trainer` settings out of the names, unless they are swept over."""
    fixed = [
        match[1]
        for argument in arguments
        if (match := _HARDWARE.match(argument))
        and not OverridesParser.create().parse_override(argument).is_sweep_override()
    ]
    return [f"hydra.job.config.override_dirname.exclude_keys=[{','.join(fixed)}]"] * bool(fixed)


def _name(pairs: list[tuple[str, str]], files: Iterable[str] = ()) -> str:
    digest = hashlib.sha256(repr(pairs).encode()).hexdigest()[:8]
    words = (f"{key.split('.')[-1]}={value}" for key, value in pairs if "/" not in value)
    readable = re.sub(r"[^A-Za-z0-9_.=,-]", "", ",".join((*words, *files)))
    return f"{readable[-120:].lstrip('.-,')}-{digest}".lstrip("-")


OmegaConf.register_new_resolver("job_folder", job_folder, replace=True)
