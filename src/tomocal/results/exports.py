"""The text files of a result. This is their only list."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from tomocal.geometry import ScanGeometry
from tomocal.record import Record
from tomocal.results import aretomo, astra_export, imod, relion, rtk_export, warp
from tomocal.results.record import GEOMETRY, geometry_json
from tomocal.results.table import geometry_csv
from tomocal.scans.files import unpacked_name

REPORT = "report.html"
_LONGEST_NAME_BYTES = 200


def exports(
    geometry: ScanGeometry, nominal: ScanGeometry, scan: str, length_unit: str | None
) -> dict[str, Callable[[Record], str]]:
    """What makes each file, by its name. A fit can only strike names from its nominal list."""
    makers: dict[str, Callable[[Record], str]] = {
        GEOMETRY: geometry_json,
        "geometry.csv": geometry_csv,
        "angles.tlt": imod.tlt_text,
        "alignment.xf": imod.xf_text,
    }
    for kind in astra_export.astra_kinds(geometry):
        makers[f"astra_{kind}.txt"] = partial(astra_export.astra_text, kind=kind)
    if rtk_export.suits_rtk(geometry):
        makers["rtk_geometry.xml"] = rtk_export.rtk_text
    is_bent = geometry.is_slanted or geometry.lens or geometry.pixel_aspect != 1
    if geometry.rows is None or geometry.fan or geometry.lean_deg or geometry.travels or is_bent:
        return makers
    makers |= {"alignment.aln": aretomo.aln_text, "imod.sh": imod.commands_text}
    if np.abs(nominal.angles_deg).max() < 90:
        series = _series_name(scan)
        makers |= {
            f"warp/{series}/{series}.xf": warp.xf_text,
            f"warp/{series}/{series}.tlt": imod.tlt_text,
            f"warp/{series}/{series}_cutviews0.rawtlt": warp.cut_views_text,
        }
        if length_unit:
            makers[f"relion/{series}.star"] = partial(relion.star_text, series=series)
    return makers


def _series_name(scan: str) -> str:
    """The file's name without its ending, as far as every system allows it.

    >>> _series_name("night/TS_01.mrc.gz"), _series_name("/a/b.h5 (entry/data)")
    ('TS_01', 'b')
    """
    file = Path(re.sub(r"(\.\w+) \([^()]*\)$", r"\1", scan))
    stem = unpacked_name(file).stem if file.name else ""
    short = stem.encode(errors="replace")[:_LONGEST_NAME_BYTES].decode(errors="ignore")
    return re.sub(r'[\x00-\x1f\\:*?"<>|]', "_", short).strip(". ") or "series"
