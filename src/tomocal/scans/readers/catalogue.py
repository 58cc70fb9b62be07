"""The named contents of an HDF5, MATLAB or NumPy file."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans import limits, units
from tomocal.scans.angles.files import angles_from_array
from tomocal.scans.frames import Stored
from tomocal.scans.raw import Angles, RawScan

_MOST_VALUES = 2 * limits.MAX_VIEWS


@dataclass
class Catalogue:
    """The contents of a file by name. Names that link to one array share the object."""

    path: Path
    arrays: dict[str, Stored] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    broken_links: dict[str, str] = field(default_factory=dict)

    def resolve(self, key: str) -> str:
        """The name of the array that a user means; MATLAB's dots may stand for slashes."""
        for name in (key.strip("/"), key.replace(".", "/").strip("/")):
            if name in self.arrays:
                return name
            for link, target in self.broken_links.items():
                if f"{name}/".startswith(f"{link}/"):
                    raise InputError(
                        f"{link} in {self.path} links to {target}, which is missing or "
                        "unreadable. Copy the linked file to where the link points."
                    )
        numeric = [name for name, array in self.arrays.items() if np.prod(array.shape) > 1]
        raise InputError(f"{self.path} has no data set {key!r}. It has: {self.listing(numeric)}.")

    def has(self, name: str) -> bool:
        return name in self.arrays or name in self.broken_links

    def label(self, name: str) -> str:
        return f"{self.path} ({name})"

    def attribute(self, name: str, attribute: str) -> str | None:
        return self.attributes.get(name, {}).get(attribute)

    def values(self, name: str) -> NDArray[np.float64]:
        """A scalar or a list of numbers, flattened; empty if `name` holds neither."""
        array = self.arrays.get(name)
        if array is None or array.dtype.kind not in "biuf" or np.prod(array.shape) > _MOST_VALUES:
            return np.empty(0)
        return np.ravel(array[tuple(slice(None) for _ in array.shape)]).astype(np.float64)

    def number(self, name: str) -> float | None:
        """A positive scalar, if `name` holds one, or repeats one for every frame."""
        values = np.unique(self.values(name))
        return float(values[0]) if values.size == 1 and 0 < values[0] < np.inf else None

    def distinct(self, names: list[str]) -> list[str]:
        """One name, the shortest, for each array."""
        longest_first = sorted(names, key=len, reverse=True)
        return sorted({id(self.arrays[name]): name for name in longest_first}.values())

    def listing(self, names: list[str]) -> str:
        shown = [f"{n} ({limits.describe(self.arrays[n].shape)})" for n in self.distinct(names)]
        return ", ".join(shown[:12]) + (", …" if len(shown) > 12 else "") or "no arrays"

    def angles(self, name: str) -> Angles:
        unit = self.attribute(name, "units") or self.attribute(name, "unit")
        return angles_from_array(self.arrays[name], self.label(name), unit)

    def read_pixel_size(self, raw: RawScan, at_axis: list[str], at_detector: list[str]) -> None:
        """From the first name that holds one. The detector's pitch ignores any magnification."""
        for name in (*at_axis, *at_detector):
            if size := self.number(name):
                spelling = self.attribute(name, "units") or self.attribute(name, "unit")
                if unit := units.length_unit(spelling):
                    raw.pixel_size, raw.length_unit = units.readable(size, unit)
                    raw.pixel_is_at_axis = name in at_axis
                    height = self.number(re.sub(r"/x_(?!.*/)", "/y_", name))
                    raw.pixel_aspect = (height or size) / size
                else:
                    raw.notes.append(f"{name} is {size:g}, but has no known unit and was not used.")
                return
