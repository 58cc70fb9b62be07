"""The command line of `tomocal calibrate` and `tomocal apply`, put into Hydra's grammar."""

import os
import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from tomocal.scans.collection import scans_in

_PATH_KEYS = ("scan", "angles", "flat", "dark", "mask", "vectors", "geometry", "out")
_NAME_KEYS = ("data_key", "angles_key", "flat_key", "dark_key", "angle_column", "length_unit")
_LIST_KEYS = (
    "estimate",
    "rows",
    "columns",
    "layout",
    "angle_range",
    "exclude_views",
    "box",
    "window",
    "device",
    "operator.slant_deg",
)


def for_hydra(argument: str, sweeping: bool) -> str:
    """Spare the user Hydra's grammar in a path or a list, where it has no use."""
    key, equals, value = argument.partition("=")
    if key == "parts" and value not in ("", "null") and not set(value) & set("'\""):
        whole = os.path.lexists(os.path.expanduser(value))  # noqa: PTH111
        paths = [value] if whole else value.removeprefix("[").removesuffix("]").split(",")
        return f"parts=[{','.join(literal(path.strip()) for path in paths)}]"
    if key in _LIST_KEYS and "," in value and value[0] not in "'\"[" and not sweeping:
        return f"{key}=[{value}]"
    if key == "unet" and value not in ("true", "false") and os.path.isfile(value):  # noqa: PTH113
        return f"{key}={literal(value)}"
    if not equals or key not in (*_PATH_KEYS, *_NAME_KEYS):
        return argument
    if sweeping and key == "scan" and value and (scans := scans_in(Path(value).expanduser())):
        return f"scan={','.join(literal(str(path)) for path in scans)}"
    is_level = key in ("flat", "dark") and value.replace(".", "", 1).isdecimal()
    is_hydras = value in ("", "null") or value[0] in "'\"["
    if key in _PATH_KEYS and os.path.lexists(os.path.expanduser(value)):  # noqa: PTH111
        return f"{key}={literal(value)}"
    if is_level or is_hydras or (sweeping and key != "out"):
        return argument
    return f"{key}={_quoted(value)}"


def literal(path: str) -> str:
    """A value in which neither Hydra nor OmegaConf finds any grammar."""
    return _quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", path))


def _quoted(value: str) -> str:
    return QuotedString(value, Quote.single).with_quotes()
