"""`tomocal evaluate`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from tomocal.cli.app import build, output_dir, plain, run_command
from tomocal.cli.jobs import (
    checked_settings,
    fingerprint,
    quieten_lightning,
    tracked,
    used_settings,
)
from tomocal.cli.progress import progress_bar
from tomocal.errors import InputError
from tomocal.runs import claim_folder

if TYPE_CHECKING:
    from tomocal.datasets.images import ResizedImages
    from tomocal.experiments.trial import Trial

_ERROR_UNITS = {
    "angle": "_deg",
    "centre": "_px",
    "shift": "_px",
    "detector": "",
    "roll": "_deg",
    "nod": "_deg",
    "lean": "_deg",
    "distance": "",
    "landmark": "_px",
}
_ROUNDING = 1e-9


def main() -> None:
    run_command("evaluate", evaluate)


def evaluate(config: DictConfig) -> None:
    checked_settings(config)
    trial = build_trial(config)
    data = build(config.data, dimensions=len(trial.reconstructor.operator.image_shape))
    out = output_dir(config)
    metrics = run_trial(config, trial, data.dataset(config.split), out)
    print(f"{describe(metrics)}\nWrote {out}")


def build_trial(config: DictConfig) -> "Trial":
    scanner = build(config.operator)
    noise = build(config.noise)
    reconstructor = build(config.reconstructor, operator=scanner.operator())
    final = None
    if config.evaluated_views not in (None, scanner.views):
        if "views" not in config.operator:
            raise InputError("evaluated_views needs a scanner with operator.views.")
        operator = replace(scanner, views=config.evaluated_views).operator()
        final = build(config.reconstructor, operator=operator)

    from tomocal.experiments.trial import Trial

    quieten_lightning()
    return Trial(
        build(config.method),
        reconstructor,
        noise,
        final,
        estimate=plain(config)["estimate"],
        simulator=config.simulator,
        disc=config.disc,
        seed=config.seed,
    )


def run_trial(
    config: DictConfig, trial: "Trial", dataset: "ResizedImages", out: Path
) -> dict[str, Any]:
    from tomocal.calibration.baselines import PerturbedUnetMethod
    from tomocal.cli.devices import announce
    from tomocal.experiments import evaluation, records
    from tomocal.operators.devices import chosen_device
    from tomocal.reconstructors import UnetReconstructor
    from tomocal.reconstructors.storage import read_info

    device = chosen_device(str(config.device))
    announce(device, config.device)
    unets = (trial.reconstructor, trial.final_reconstructor)
    weights = [fingerprint(unet.weights) for unet in unets if isinstance(unet, UnetReconstructor)]
    if isinstance(trial.method, PerturbedUnetMethod):
        own = trial.method.weights_for(trial.reconstructor.operator)
        read_info(own)  # A missing or damaged file gets its own error.
        weights.append(fingerprint(own))
    settings = used_settings(config) | {"weights_sha256": weights}
    claim_folder(out, settings, records.OUTPUTS, config.overwrite)
    with tracked(config, out, "evaluate") as tracker:
        return evaluation.evaluate(
            trial,
            dataset,
            out,
            shared=config.shared,
            device=device,
            tracker=tracker,
            watch=partial(progress_bar, enabled=config.progress),
        )


def describe(metrics: dict[str, Any]) -> str:
    """The mean scores in a line or two."""
    stages = {"FBP": "_fbp", "baseline": "_baseline", "calibrated": "", "oracle": "_oracle"}
    snrs = ", ".join(f"{name} {metrics[f'snr{tag}_db']:.2f}" for name, tag in stages.items())
    lines = [f"SNR over {metrics['images']} image(s), dB: {snrs}"]
    for name, unit in _ERROR_UNITS.items():
        before, after = (metrics.get(f"{name}_error{when}{unit}") for when in ("_initial", ""))
        if (before or 0) > _ROUNDING or (name == "angle" and after):
            lines.append(f"{name} error: {before:.3g} -> {after:.3g} {unit[1:]}".rstrip())
    return "\n".join(lines)
