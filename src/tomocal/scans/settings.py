"""The settings that override what tomocal reads from a file or guesses from its data."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.scans.artefact_settings import ArtefactSettings

_STEEPEST_SLANT_DEG = 80
_ORDERS = "auto", "stack", "dose_symmetric"
_CHOICES = {
    "signal": ("auto", "counts", "transmission", "line_integrals", "emission", "inverted"),
    "axis": ("auto", "vertical", "horizontal"),
    "specimen": ("auto", "compact", "plate"),
    "beam": ("auto", "parallel", "fan", "cone", "helical", "laminography"),
    "angle_unit": ("auto", "degrees", "radians"),
    "angle_order": ("auto", "file", "ascending", "descending"),
    "background": ("auto", "per_view", "constant", "none"),
}


@dataclass(frozen=True)
class ScanSettings(ArtefactSettings):
    """How to read and prepare a scan. docs/scans.md describes each field."""

    data_key: str | None = None
    angles_key: str | None = None
    flat_key: str | None = None
    dark_key: str | None = None
    layout: Sequence[str] | None = None
    rows: int | Sequence[int] | None = None
    axis: str = "auto"

    angle_range: Sequence[float] | None = None
    angle_unit: str = "auto"
    angle_order: str = "auto"
    angle_column: str | int | None = None

    signal: str = "auto"
    background: str = "auto"
    stripes: bool = True
    blank_views: bool = True
    exclude_views: Sequence[int] = ()

    beam: str = "auto"
    centre: float | None = None
    pixel_size: float | None = None
    length_unit: str | None = None
    source_origin: float | None = None
    source_detector: float | None = None

    channel: int | None = None
    zingers: bool = True
    saturation: bool = True
    bin: int = 1
    axis_angle_deg: float | None = None
    specimen: str = "auto"
    lean_deg: float | None = None
    centre_row: float | None = None
    columns: Sequence[int] | None = None
    rise: float | None = None
    slant_deg: Sequence[float] | None = None
    pixel_aspect: float | None = None
    view_times: str | Sequence[float] = "auto"

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "ScanSettings":
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - set(known):
            close = difflib.get_close_matches(name, known, n=1)
            remedy = f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(known)}."
            raise InputError(f"There is no setting {name!r}. {remedy}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, choices in _CHOICES.items():
            checks.choice(name, getattr(self, name), choices)
        checks.count("bin", self.bin)
        for name in ("stripes", "blank_views", "zingers", "saturation"):
            checks.flag(name, getattr(self, name))
        for name in ("pixel_size", "pixel_aspect", "source_origin", "source_detector"):
            if (value := getattr(self, name)) is not None:
                checks.positive(name, value)
        for name in ("data_key", "angles_key", "flat_key", "dark_key", "length_unit"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, str(value))
        for name in ("centre", "axis_angle_deg", "lean_deg", "centre_row", "rise"):
            if (value := getattr(self, name)) is not None:
                checks.finite(name, value)
        if self.channel is not None:
            object.__setattr__(self, "channel", checks.indices("channel", [self.channel])[0])
        if self.slant_deg is not None:
            slant = checks.frozen_vector("slant_deg=[YAW,PITCH]", np.atleast_1d(self.slant_deg), 2)
            if np.abs(slant).max() > _STEEPEST_SLANT_DEG:
                raise InputError(f"slant_deg must stay within {_STEEPEST_SLANT_DEG}° of square.")
        if isinstance(self.view_times, str):
            checks.choice("view_times, if it is no list,", self.view_times, _ORDERS)
        else:
            times = checks.frozen_vector("view_times", self.view_times)
            object.__setattr__(self, "view_times", tuple(times.tolist()))
        if self.angle_range is not None:
            checks.frozen_vector("angle_range=[FIRST,LAST]", np.atleast_1d(self.angle_range), 2)
        object.__setattr__(
            self, "exclude_views", checks.indices("exclude_views", self.exclude_views)
        )

    def of_artefact(self, name: str) -> Any:
        """ "auto", "off", or the value of its correction."""
        value = getattr(self, name)
        if isinstance(value, bool):
            return "auto" if value else "off"
        return "off" if name == "rings" and value == "auto" and not self.stripes else value

    def column_range(self, available: int) -> range | None:
        """The columns picked among those `available`, if any are."""
        if self.columns is None:
            return None
        ends = checks.indices("columns", self.columns)
        if len(ends) != 2 or not ends[0] < ends[1] <= available:
            raise InputError(
                f"columns={self.columns} does not fit a scan with columns 0 to {available - 1} "
                "across the axis. Give [START,STOP] with STOP excluded."
            )
        return range(*ends)

    def row_range(self, available: int) -> range:
        """The rows picked among those `available`."""
        if self.rows is None:
            return range(available)
        ends = checks.indices("rows", self.rows)
        picked = range(ends[0], ends[-1] + (len(ends) == 1)) if len(ends) in (1, 2) else range(0)
        if not picked or picked.stop > available:
            raise InputError(
                f"rows={self.rows} does not fit a scan with rows 0 to {available - 1}. "
                "Give one row, or [START,STOP] with STOP excluded."
            )
        return picked
