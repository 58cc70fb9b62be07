"""What the commands that train and evaluate share."""

import hashlib
import logging
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from tomocal.cli.app import build, in_sweep, output_dir, plain
from tomocal.errors import InputError
from tomocal.geometry import checks

if TYPE_CHECKING:
    from tomocal.tracking.tracker import Tracker


def checked_settings(config: DictConfig) -> dict[str, Any]:
    """The plain settings, after the checks that need no slow import."""
    settings = plain(config)
    checks.seed("seed", settings["seed"])
    for key in ("overwrite", "progress", "disc"):
        checks.flag(key, settings.get(key, False))
    root = settings.get("data", {}).get("root")
    if root is not None and not Path(str(root)).expanduser().is_dir():
        raise InputError(f"There is no folder {root}. Name the data with data.root=DIR.")
    return settings


def tracked(
    config: DictConfig, folder: Path, job_type: str, **options: Any
) -> AbstractContextManager["Tracker"]:
    """This job's W&B run, in the group of its sweep."""
    out = output_dir(config).resolve()
    group = (out.parent if in_sweep() else out).name
    return build(config.logger, **options).run(folder, job_type, group, used_settings(config))


def used_settings(config: DictConfig) -> dict[str, Any]:
    """Without the representation, if the method has none."""
    settings = plain(config)
    if "representation" not in settings.get("method", ()):
        settings.pop("representation", None)
    return settings


def fingerprint(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def quieten_lightning() -> None:
    """Drop Lightning's banners and its advice on matters that the settings have decided."""
    import pytorch_lightning  # noqa: F401  (it sets its log level when imported)

    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in ("exists and is not empty", "many workers", "LeafSpec", "logging interval"):
        warnings.filterwarnings("ignore", f".*{text}")
