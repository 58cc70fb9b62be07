"""The one file that Hydra itself writes into a sweep's folder."""

import os
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from tomocal.cli.app import brief_errors
from tomocal.ownership import not_ours

_SIGNATURE = b"app_name: tomocal"


class KeepOthersFiles(Callback):
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        # Hydra turns any error of a callback into a warning, so this exits.
        with brief_errors(str(config.hydra.job.config_name)):
            path = Path(str(config.hydra.sweep.dir)) / "multirun.yaml"
            if os.path.lexists(path) and not (path.is_file() and _is_ours(path.read_bytes())):
                raise not_ours(path)


def _is_ours(content: bytes) -> bool:
    """A kill while Hydra writes it leaves it empty."""
    return not content or _SIGNATURE in content
