"""The paper's kinds of figure. Draw and save them inside `matplotlib.rc_context(STYLE)`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomocal.experiments.records import first_fit, load_images
from tomocal.geometry.sampling import spread
from tomocal.reporting.sweep.means import mean_of
from tomocal.reporting.sweep.runs import Run, caption, group, group_by_method, title

STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse type 3.
}
CURVES = {
    "angle_error_deg": "Mean angle error (°)",
    "detector_error": "Mean detector error",
    "landmark_error_px": "Landmark error (px)",
}
_MOST_IMAGE_ROWS = 6
_MOST_CURVE_PANELS, _PANELS_ACROSS = 6, 3
_EVEN_STEPS = 20  # Where one method takes more times the steps of another, their scale is a log.
_MARKERS = "osD^vPX<>*"


def gain_figure(runs: Sequence[Run], x_key: str, panel_keys: Sequence[str]) -> Figure:
    """Each method's SNR gain over the baseline against `x_key`, with its standard error."""
    figure, panels = _panels(group(runs, panel_keys), panel_keys, "SNR gain over the baseline (dB)")
    styles = _styles(runs)
    for axes, members in panels:
        lines = [
            (name, own, "snr_db", styles[name]) for name, own in group_by_method(members).items()
        ]
        lines.append(("oracle", members, "snr_oracle_db", {"color": "grey", "linestyle": ":"}))
        for name, own, metric, style in lines:
            points = list(group(own, [x_key]).values())
            gains, errors = np.array([mean_of(one, metric, "snr_baseline_db") for one in points]).T
            x = [point[0].settings[x_key] for point in points]
            axes.errorbar(x, gains, errors, label=name, capsize=2, markersize=4, **style)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set(xlabel=title(x_key), xticks=sorted({run.settings[x_key] for run in runs}))
    _legend(figure)
    return figure


def curve_figure(runs: Sequence[Run], keys: Sequence[str], metric: str) -> Figure:
    """The first scan's `metric` over each method's steps, in a panel for each condition."""
    conditions = dict(_spread(list(group(runs, keys).items()), _MOST_CURVE_PANELS))
    (figure, panels), styles = _panels(conditions, keys, CURVES[metric]), _styles(runs)
    for axes, members in panels:
        for name, (run, *_) in group_by_method(members).items():
            _curve(axes, run, metric, label=name, markevery=[-1], markersize=4, **styles[name])
        steps = [max(1, np.max(line.get_xdata(), initial=0)) for line in axes.lines]
        if max(steps) > _EVEN_STEPS * min(steps):
            axes.set_xscale("symlog", linthresh=1)
        axes.set_xlim(left=0)
    panels[0][0].set_ylim(bottom=0)
    _legend(figure)
    return figure


def image_figure(runs: Sequence[Run], keys: Sequence[str]) -> Figure:
    """The first scan's reconstructions, a row for each condition."""
    methods = list(group_by_method(runs))
    conditions = _spread(list(group(runs, keys).items()), _MOST_IMAGE_ROWS)
    is_3d = load_images(runs[0].folder)["truth"].ndim == 3
    height = (3.6 if is_3d else 2.0) * len(conditions)
    figure = Figure(figsize=(1.75 * (len(methods) + 4) + 0.5, height))
    grid = figure.subplots(len(conditions), len(methods) + 4, squeeze=False)
    for row, (values, members) in zip(grid, conditions, strict=True):
        _image_row(row, members, methods)
        row[0].set_ylabel(caption(keys, values, "\n"), fontsize=7.5)
    return figure


def demo_figure(runs: Sequence[Run]) -> Figure:
    """One scan's reconstructions above each method's error over the steps."""
    methods = group_by_method(runs)
    figure = Figure(figsize=(2.0 * (len(methods) + 4), 5.0))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 1.1))[:, 0]
    _image_row(top.subplots(1, len(methods) + 4), runs, list(methods))
    metric = next(iter(curve_metrics(runs)), "angle_error_deg")
    panels = bottom.subplots(1, len(methods), sharey=True, squeeze=False)[0]
    for axes, (method, (run, *_)) in zip(panels, methods.items(), strict=True):
        _curve(axes, run, metric)
        axes.set_title(method)
    panels[0].set(ylabel=CURVES[metric], ylim=(0, None))
    return figure


def curve_metrics(runs: Sequence[Run]) -> list[str]:
    """The errors worth a curve: those that were simulated."""
    causes = {
        "angle_error_deg": "noise.angle_snr",
        "detector_error": "noise.detector_snr",
        "landmark_error_px": "noise.pose_sd_deg",
    }
    return [k for k, v in causes.items() if any(run.settings.get(v) is not None for run in runs)]


def _panels(
    groups: Mapping[tuple[str, ...], list[Run]], keys: Sequence[str], label: str
) -> tuple[Figure, list[tuple[Axes, list[Run]]]]:
    across = min(len(groups), _PANELS_ACROSS)
    down = math.ceil(len(groups) / across)
    figure = Figure(figsize=(max(3.4 * across, 5), 2.9 * down + 0.6))
    grid = figure.subplots(down, across, sharey=True, squeeze=False)
    for axes, values in zip(grid.flat, groups, strict=False):
        axes.set_title(caption(keys, values, "\n"))
        axes.grid(alpha=0.25)
    for axes in grid[:, 0]:
        axes.set_ylabel(label)
    for axes in grid.flat[len(groups) :]:
        axes.remove()
    return figure, list(zip(grid.flat, groups.values(), strict=False))


def _styles(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    """Markers tell the methods apart in grey print too."""
    return {
        name: {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)]}
        for number, name in enumerate(group_by_method(runs))
    }


def _legend(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = max(1, int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, entries), default=0))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def _curve(axes: Axes, run: Run, metric: str, **style: Any) -> None:
    points = first_fit(run.folder)["curve"]
    axes.plot([point["step"] for point in points], [point[metric] for point in points], **style)
    axes.set_xlabel("Step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(True, alpha=0.25)


def _image_row(row: Sequence[Axes], runs: Sequence[Run], methods: Sequence[str]) -> None:
    by_method = {method: members[0] for method, members in group_by_method(runs).items()}
    cells = [
        ("Truth", runs[0], "truth", None),
        ("FBP", runs[0], "fbp", "snr_fbp_db"),
        ("Baseline", runs[0], "baseline", "snr_baseline_db"),
        *((method, by_method.get(method), "calibrated", "snr_db") for method in methods),
        ("Oracle", runs[0], "oracle", "snr_oracle_db"),
    ]
    black, white = np.percentile(load_images(runs[0].folder)["truth"], (0, 99.9))
    for axes, (name, run, kind, score) in zip(row, cells, strict=True):
        axes.set(xticks=[], yticks=[], frame_on=False)
        if run is not None:
            axes.imshow(_flat(load_images(run.folder)[kind]), "gray", vmin=black, vmax=white)
            snr = f", {first_fit(run.folder)['rows'][0][score]:.1f} dB" if score else ""
            axes.set_title(name + snr, fontsize=8.5)


def _flat(image: NDArray) -> NDArray:
    """An image, or a volume's middle slice above its orthogonal middle slice."""
    if image.ndim == 2:
        return image
    gap = np.full((2, image.shape[2]), np.nan)
    return np.concatenate([image[len(image) // 2], gap, image[::-1, image.shape[1] // 2]])


def _spread(items: list[Any], most: int) -> list[Any]:
    """At most `most` of `items`, evenly chosen."""
    return [items[index] for index in spread(len(items), most)]
