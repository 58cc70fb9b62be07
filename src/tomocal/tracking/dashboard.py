"""A Weights & Biases workspace for tomocal's runs."""

import wandb_workspaces.reports.v2 as panels
from wandb_workspaces.workspaces import Metric, RunsetSettings, Section, Workspace


def build_workspace(entity: str, project: str, name: str) -> Workspace:
    """The workspace, built without the network; `save()` uploads it."""
    sweep = [
        panels.ScatterPlot(
            title=f"{score} against {setting}",
            x=panels.Config(setting),
            y=panels.SummaryMetric(score),
        )
        for setting, score in (
            ("noise.angle_snr", "snr_db"),
            ("noise.angle_snr", "angle_error_deg"),
            ("noise.detector_snr", "snr_db"),
            ("noise.detector_snr", "detector_error"),
        )
    ]
    snrs = ["snr_baseline_db", "snr_db", "snr_oracle_db"]
    sections: dict[str, list] = {
        "Sweep": [panels.BarPlot(title="Mean SNR (dB)", metrics=[*snrs]), *sweep],
        "Fits": _lines(
            "fit/step", "fit/loss", "fit/angle_error_deg", "fit/detector_error", "fit/snr_db"
        ),
        "Scans": [
            *_lines("scan/index", "scan/snr_db", "scan/angle_error_deg", "scan/seconds_per_scan"),
            panels.MediaBrowser(title="Images", media_keys=["images"]),
            panels.WeavePanelSummaryTable(table_name="scans"),
        ],
        "Training": _lines("train/step", "train/loss", "validation/snr_db"),
    }
    return Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[Section(name=k, panels=v, is_open=True) for k, v in sections.items()],
        runset_settings=RunsetSettings(groupby=[Metric("Group")]),
    )


def _lines(axis: str, *keys: str) -> list[panels.LinePlot]:
    return [panels.LinePlot(title=key, x=axis, y=[key]) for key in keys]
