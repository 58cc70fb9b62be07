"""What the commands share: finding `conf/`, running under Hydra, and failing briefly."""

import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from tomocal.cli.job_folders import ignoring_hardware
from tomocal.cli.job_folders import job_folder as job_folder
from tomocal.cli.launcher import gpus_for
from tomocal.errors import InputError, TomocalError, TomocalWarning

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def _size_of_result(folder: str) -> int:
    from tomocal.results import load

    return load(str(folder)).grid.size


OmegaConf.register_new_resolver("size_of_result", _size_of_result, replace=True)
OmegaConf.register_new_resolver("gpus_for", gpus_for, replace=True)


def run_command(name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` on conf/`name`.yaml as changed by the command line."""

    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"

    @functools.wraps(task)
    def job(config: DictConfig) -> None:
        # A lone job exits here, before Hydra adds its own line to the error.
        with nullcontext() if in_sweep() else brief_errors(name, wants_traceback):
            _run_job(task, config)

    flags = [word for word in sys.argv[1:] if word in ("-m", "--multirun")]
    words = [word for word in sys.argv[1:] if word not in flags]
    with brief_errors(name, wants_traceback), _hydra_raises():
        # Hydra's parser refuses a flag that stands between two settings.
        sys.argv = [sys.argv[0], *flags, *(ignoring_hardware(words) if flags else ()), *words]
        hydra.main(str(CONFIG_DIR), name, version_base="1.3")(job)()


def build(node: DictConfig, **arguments: Any) -> Any:
    """The object that `node` names with `_target_`; a wrong setting raises InputError."""
    if "_target_" not in node:
        raise InputError(f"This command cannot use that choice of {node._key()}=. See its --help.")
    try:
        return hydra.utils.instantiate(node, _convert_="all", _partial_=True)(**arguments)
    except InstantiationException as error:
        if isinstance(error.__cause__, TomocalError):
            raise error.__cause__ from None
        raise InputError(_without_hydra_details(error)) from error
    except (TypeError, ValueError) as error:
        if isinstance(error, TomocalError):
            raise
        raise InputError(f"A setting of {node._target_} is wrong: {error}") from error


def output_dir(config: DictConfig) -> Path:
    """`out`, or this job's folder under it in a sweep. It may not exist yet."""
    return Path(HydraConfig.get().runtime.output_dir if in_sweep() else str(config.out))


def in_sweep() -> bool:
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def plain(config: DictConfig) -> dict[str, Any]:
    """`config` as resolved dicts and lists; a missing mandatory value raises."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return values


@contextmanager
def brief_errors(command: str, wants_traceback: bool = False) -> Iterator[None]:
    """Exit with a line or two on a user's mistake."""
    try:
        yield
    except (TomocalError, HydraException, OmegaConfBaseException, OSError) as error:
        if wants_traceback:
            raise
        print(f"error: {_explain(error, command)}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None


def _run_job(task: Callable[[DictConfig], None], config: DictConfig) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = functools.partial(_show_warning, warnings.showwarning)
        try:
            task(config)
        except Exception as error:
            if in_sweep():  # Hydra runs the other jobs, then raises only the first failure.
                print(f"job {output_dir(config).name} failed: {error}", file=sys.stderr)
            raise


def _show_warning(
    default: Callable[..., None], message: Warning | str, category: type, *where: Any, **more: Any
) -> None:
    if issubclass(category, TomocalWarning):
        print(f"warning: {message}", file=sys.stderr)
    else:
        default(message, category, *where, **more)


@contextmanager
def _hydra_raises() -> Iterator[None]:
    """Make Hydra pass errors on instead of printing them with its own traceback."""
    before = os.environ.get("HYDRA_FULL_ERROR")
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        if before is None:
            os.environ.pop("HYDRA_FULL_ERROR", None)
        else:
            os.environ["HYDRA_FULL_ERROR"] = before


def _explain(error: Exception, command: str) -> str:
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return str(error)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required: add {error.full_key}=... to the command."
    quoting = "Quote a value with spaces, commas, '=' or accents twice: \"key='a b,c'\"."
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; settings are written key=value. {quoting}"
    message = _without_hydra_details(error)
    if message.startswith("Ambiguous value"):
        return f"{message.splitlines()[0]}. Add -m to sweep over the values. {quoting}"
    if message.startswith("Could not override") and "To append" in message:
        message = f"{message.splitlines()[0]} There is no such setting."
    return f"{message}\n`tomocal {command} --help` lists the settings."


def _without_hydra_details(error: Exception) -> str:
    message = re.split(r"Config search path:|\n\s*full_key:|, set env var", str(error))[0]
    return re.sub(r"\n\s*\n", "\n", message).strip()
