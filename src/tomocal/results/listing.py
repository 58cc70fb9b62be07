"""The files that a summary lists as its result's."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from tomocal.errors import InputError
from tomocal.results.astra_export import astra_kinds
from tomocal.results.record import GEOMETRY, read_geometry

_ALWAYS_UNLISTED = GEOMETRY, "geometry.csv", "report.html", "angles.tlt", "alignment.xf"


def listed_names(summary_file: Path, folder: Path | None = None) -> list[str] | None:
    """All but the summary itself, which may have been moved from its `folder`.

    None if there is no such file, or if tomocal did not write it.
    """
    try:
        summary = json.loads(summary_file.read_bytes())
        if not {"format_version", "package_version"} <= summary.keys():
            return None
        return list(
            summary.get("written") or _of_release_0_1(summary, folder or summary_file.parent)
        )
    except (OSError, ValueError, AttributeError, KeyError, TypeError, RecursionError):
        return None


def _of_release_0_1(summary: dict[str, Any], folder: Path) -> list[str]:
    """Its summaries list only the stacks. The other files follow from the geometry."""
    names = [*summary["files"].values(), *_ALWAYS_UNLISTED]
    with suppress(InputError):
        geometry = read_geometry(folder)
        names += [f"astra_{kind}.txt" for kind in astra_kinds(geometry)]
        # These two came with the key.
        if "known_hand" in summary and geometry.rows and not (geometry.fan or geometry.lean_deg):
            names += ["alignment.aln", "imod.sh"]
    return names
