"""A sweep as one self-contained HTML page, with its figures and tables as files beside it."""

import base64
import io
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from tomocal.experiments.records import as_csv
from tomocal.reporting.pages import write_page
from tomocal.reporting.sweep import figures
from tomocal.reporting.sweep.runs import (
    MEASUREMENT_SNR,
    SEEDS,
    Run,
    caption,
    find_runs,
    group,
    is_number,
    show,
    varying_keys,
)
from tomocal.reporting.sweep.tables import Table, tables

DEMO = "demo.png"


@dataclass(frozen=True)
class Section:
    title: str
    pictures: list[tuple[str, str]]  # Captions with PNGs in base 64.
    tables: list[Table]
    settings: dict[str, str]


def write_report(root: Path, out: Path) -> Path:
    """Report the evaluations under `root` in `out`, a section for each experiment.

    An earlier report there is brought up to date.
    """
    runs, unfinished = find_runs(root)
    sections, numbers = [], itertools.count(1)
    files: dict[str, bytes] = {}
    with matplotlib.rc_context(figures.STYLE):
        for (name,), members in group(runs, ["name"]).items():
            pictures, stem = [], re.sub(r"[^A-Za-z0-9_-]", "_", name)[:60]
            for kind, text, figure in _figures(members):
                path = f"{next(numbers):02d}_{stem}_{kind}"
                files |= {f"{path}.png": _png(figure), f"{path}.pdf": _pdf(figure)}
                pictures.append((text, _base64(files[f"{path}.png"])))
            sections.append(_section(name, members, pictures))
            for table in sections[-1].tables:
                path = f"tables/{len(sections):02d}_{stem}_{table.metric}"
                files |= {f"{path}.csv": table.csv(), f"{path}.tex": table.latex()}
    notes = [f"Unfinished, and left out: {path.relative_to(root)}" for path in unfinished]
    keys = [*varying_keys(runs), *(key for key in SEEDS if len(group(runs, [key])) > 1)]
    rows = [
        {"folder": str(run.folder.relative_to(root)), "method": run.method}
        | {key: run.settings.get(key) for key in keys}
        | {key: value for key, value in run.metrics.items() if key != "format_version"}
        for run in runs
    ]
    files["runs.csv"] = as_csv(rows)
    return _write_page(out, files, root.resolve().name, sections, notes)


def write_demo(folder: Path, credit: str) -> tuple[Path, Path]:
    """The figure and the page for one scan that each method has calibrated under `folder`."""
    runs, _ = find_runs(folder)
    with matplotlib.rc_context(figures.STYLE):
        png = _png(figures.demo_figure(runs))
    pictures = [(f"Reconstructions, and the error over the steps. {credit}", _base64(png))]
    section = _section("A miscalibrated scan, recovered", runs, pictures)
    return folder / DEMO, _write_page(folder, {DEMO: png}, "demo", [section], [])


def _figures(runs: Sequence[Run]) -> Iterator[tuple[str, str, Figure]]:
    """(kind, caption, figure). Two settings vary inside a figure; the rest make more figures."""
    keys = varying_keys(runs)
    numeric = [key for key in keys if all(is_number(run.settings.get(key)) for run in runs)]
    x_keys = numeric[:1]
    others = [key for key in keys if key not in x_keys]
    panel_keys = [MEASUREMENT_SNR] if MEASUREMENT_SNR in others else others[:1]
    inner = [*panel_keys, *x_keys]
    outer = [key for key in keys if key not in inner]
    for values, members in group(runs, outer).items():
        where = f" {caption(outer, values)}." if outer else ""
        if x_keys:
            figure = figures.gain_figure(members, x_keys[0], panel_keys)
            yield "gain", f"Mean gain over the baseline, with its standard error.{where}", figure
        for metric in figures.curve_metrics(members):
            figure = figures.curve_figure(members, inner, metric)
            yield metric, f"The first scan's error over the steps.{where}", figure
        figure = figures.image_figure(members, inner)
        yield "images", f"The first scan's reconstructions, with their SNRs.{where}", figure


def _section(name: str, runs: Sequence[Run], pictures: list[tuple[str, str]]) -> Section:
    common = {
        key: show(value)
        for key, value in runs[0].settings.items()
        if all(key in run.settings and run.settings[key] == value for run in runs)
    }
    return Section(name, pictures, tables(runs, varying_keys(runs)[::-1]), common)


def _write_page(
    out: Path, files: dict[str, bytes], name: str, sections: list[Section], notes: list[str]
) -> Path:
    return write_page(out, Path(__file__).parent, files, name=name, sections=sections, notes=notes)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _pdf(figure: Figure) -> bytes:
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # It would list every glyph.
    buffer = io.BytesIO()
    figure.savefig(buffer, format="pdf", dpi=300, metadata={"CreationDate": None})
    return buffer.getvalue()


def _base64(png: bytes) -> str:
    return base64.b64encode(png).decode()
