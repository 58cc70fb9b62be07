"""The unireconstruction.xml of RX Solutions' X-Act."""

import re
from pathlib import Path
from xml.etree import ElementTree

from tomocal.errors import InputError, reading
from tomocal.scans.readers.vendors.acquisition import BY_HAND, Acquisition, ImageNames
from tomocal.scans.readers.vendors.entries import Entries, settings_lines

_ELEMENTS = "acquisitioninfo/geometry", "volume_acquisition/voxelSize", "profile"


def is_settings(path: Path) -> bool:
    return path.name.lower() == "unireconstruction.xml"


def read(path: Path) -> Acquisition:
    entries = _attributes(path)
    if (entries.optional("turns") or 1) != 1:
        raise InputError(f"{path} has several turns, which cannot be read. {BY_HAND}")
    origin, detector, views = (
        entries.positive("sod"),
        entries.positive("sdd"),
        entries.count("images"),
    )
    return Acquisition(
        vendor="RX Solutions",
        path=path,
        source_origin=origin,
        source_detector=detector,
        pixel_size=entries.positive("X") * detector / origin,
        other_pixel_size=None,
        pixel_aspect=entries.aspect("Y", "X"),
        views=views,
        step_deg=360 / views,
        images=ImageNames(is_named=False),
        subfolder="Proj",
    )


def _attributes(path: Path) -> Entries:
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"^\s*<\?xml.*?\?>", "", "\n".join(settings_lines(path)))
    if "<!DOCTYPE" in text:
        raise InputError(f"{path} defines entities, which X-Act does not. Is it the right file?")
    with reading(path):
        root = ElementTree.fromstring(text)
    found = (element for name in _ELEMENTS for element in root.iterfind(f"conebeam/{name}"))
    return Entries(path, {("", key.lower()): [text] for one in found for key, text in one.items()})
