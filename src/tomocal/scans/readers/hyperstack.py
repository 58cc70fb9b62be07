"""Which pages of a TIFF file belong together, by ImageJ's, OME's or tifffile's metadata."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from tomocal.errors import InputError

_NOUNS = {"C": "channels", "Z": "slices", "T": "time points"}
# tifffile labels a plain stack as channels, so more than this many alone are views.
_MOST_CHANNELS = 4

Stacks = list[NDArray[np.intp]]


def split_pages(path: Path, file: tifffile.TiffFile, count: int, plain: bool) -> tuple[Stacks, str]:
    """The indices of each stack among `count` pages, and what the stacks are called.

    If `plain`, a lone axis is a list of frames whatever its label.
    """
    images = ome_pixels(file)
    if len(images) > 1:
        sizes = [math.prod(_ome_axes(pixels).values()) for pixels in images]
        if sum(sizes) == count and max(sizes) > 1:
            if any(_ome_axes(pixels)["C"] > 1 for pixels in images):
                raise InputError(f"{path} holds several hyperstacks. Save one on its own.")
            return np.split(np.arange(count), np.cumsum(sizes)[:-1]), "series"
    axes = _ome_axes(images[0]) if images else _axes(file, count)
    if math.prod(axes.values()) != count:
        if images and axes["C"] > 1 and count not in (1, axes["C"], axes["Z"] * axes["T"]):
            raise InputError(f"{path} is part of a hyperstack. Save one channel as a stack.")
        axes = {"C" if images and count == axes["C"] else "Z": count}
    pages = (_ome_order(images[0], axes) if images else np.arange(count)).reshape(*axes.values())
    long = {axis: size for axis, size in axes.items() if size > 1}
    if len(long) > 2:
        sizes_named = " × ".join(f"{n} {_NOUNS.get(axis, 'stacks')}" for axis, n in long.items())
        raise InputError(f"{path} holds {sizes_named}. Save one scan as a stack of its own.")
    if len(long) < 2 and (plain or "C" not in long or count > _MOST_CHANNELS):
        return [pages.ravel()], "channels"
    across = "C" if "C" in long else min(long, key=long.__getitem__)
    stacks = np.moveaxis(pages, list(axes).index(across), 0).reshape(long[across], -1)
    return list(stacks), _NOUNS.get(across, "stacks")


def ome_pixels(file: tifffile.TiffFile) -> list[dict[str, Any]]:
    """The Pixels element of each OME image."""
    if not file.is_ome:
        return []
    images = _listed(tifffile.xml2dict(file.ome_metadata or "")["OME"].get("Image"))
    return [image["Pixels"] for image in images]


def _axes(file: tifffile.TiffFile, count: int) -> dict[str, int]:
    """The size of each axis of the pages, slowest first."""
    if imagej := file.imagej_metadata:
        keys = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = {axis: int(imagej.get(key, 1)) for axis, key in keys.items()}
        if math.prod(axes.values()) < count:
            axes["Z"] = count // (axes["T"] * axes["C"])
        return axes
    if count > 1 and file.is_shaped:
        series = file.series[0]
        pairs = enumerate(zip(series.axes, series.shape, strict=True))
        return {a if a in _NOUNS else str(k): size for k, (a, size) in pairs if a not in "YXS"}
    return {"Z": count}


def _ome_axes(pixels: dict[str, Any]) -> dict[str, int]:
    axes = {axis: int(pixels[f"Size{axis}"]) for axis in pixels["DimensionOrder"][:1:-1]}
    # The colours within a page count among OME's channels.
    first = (_listed(pixels.get("Channel")) or [{}])[0]
    axes["C"] = max(1, axes["C"] // int(first.get("SamplesPerPixel", 1)))
    return axes


def _ome_order(pixels: dict[str, Any], axes: dict[str, int]) -> NDArray[np.intp]:
    """TiffData elements may put the planes in any page."""
    usual = np.arange(math.prod(axes.values()))
    if len(axes) < 3:
        return usual
    pages = usual.copy()
    for block in _listed(pixels.get("TiffData")):
        position = [int(block.get(f"First{axis}", 0)) for axis in axes]
        first = int(np.ravel_multi_index(position, tuple(axes.values())))
        planes = pages[first : first + int(block.get("PlaneCount", 1))]
        planes[:] = int(block.get("IFD", 0)) + np.arange(planes.size)
    return pages if np.array_equal(np.sort(pages), usual) else usual


def _listed(element: Any) -> list[dict[str, Any]]:
    return [each for each in (element if isinstance(element, list) else [element]) if each]
