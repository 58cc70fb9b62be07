"""`tomocal train`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from tomocal.cli.app import build, output_dir, run_command
from tomocal.cli.command_line import literal
from tomocal.cli.jobs import checked_settings, quieten_lightning, tracked
from tomocal.errors import InputError
from tomocal.runs import claim_folder

if TYPE_CHECKING:
    from tomocal.reconstructors.own_network import Network

_HISTORY = "history/version_[0-9]*/metrics.csv", "history/version_[0-9]*/hparams.yaml"


def main() -> None:
    run_command("train", train)


def train(config: DictConfig) -> None:
    settings = checked_settings(config)
    recipe = build(config.recipe)
    operator = build(config.operator).operator()
    dimensions = len(operator.image_shape)
    unet, data_steps, inherited_credit = _initial_unet(settings, dimensions)

    quieten_lightning()
    from pytorch_lightning.callbacks import LambdaCallback
    from pytorch_lightning.loggers import CSVLogger
    from pytorch_lightning.utilities import rank_zero_only

    from tomocal.cli.devices import announce
    from tomocal.tracking.lightning import TrackerLogger, ValidationImages
    from tomocal.training.fit import CHECKPOINTS, WEIGHTS_NAME, fit_unet
    from tomocal.training.module import UnetModule
    from tomocal.training.processes import wait_until_gone

    module = UnetModule(
        unet, operator, recipe, seed=config.seed, data_steps=data_steps, **_noise(settings)
    )
    data = build(
        config.data, dimensions=dimensions, batch_size=recipe.batch_size, augment=recipe.augment
    )
    images = len(data.dataset("train"))
    data.dataset("validation")  # A missing split shows now, not after the first epoch.
    credit = settings["credit"] or f"{images} images from {data.root.resolve().name}"

    out = output_dir(config)
    weights = out / WEIGHTS_NAME
    is_leader = getattr(rank_zero_only, "rank", 0) == 0
    if is_leader:
        # A run may resume on other hardware.
        fixed = {key: value for key, value in settings.items() if key != "trainer"}
        claim_folder(out, fixed, (WEIGHTS_NAME, *CHECKPOINTS, *_HISTORY), config.overwrite)
    elif config.overwrite:
        wait_until_gone(out, CHECKPOINTS)
    if weights.exists() and (is_leader or not config.overwrite):
        print(f"Already trained: {weights}")
        return
    _point_child_processes_at(out)
    asked = settings["trainer"].get("accelerator", "auto")
    announcer = LambdaCallback(
        on_fit_start=lambda trainer, _: announce(trainer.strategy.root_device, asked)
    )
    with tracked(config, out, "train", **({} if is_leader else {"mode": "disabled"})) as tracker:
        trainer = fit_unet(
            module,
            data,
            out,
            credit=f"{credit}{inherited_credit}",
            callbacks=(ValidationImages(tracker), announcer),
            logger=[CSVLogger(out, "history"), TrackerLogger(tracker)],
            enable_progress_bar=config.progress and sys.stdout.isatty(),
            **settings["trainer"],
        )
        tracker.log_weights(weights, asdict(module.scope))
    if trainer.is_global_zero:
        if (snr := trainer.callback_metrics.get("validation/snr_db")) is not None:
            print(f"Validation SNR {snr:.2f} dB")
        print(f"Wrote {weights}")


def _noise(settings: dict[str, Any]) -> dict[str, Any]:
    known = "measurement_snr", "photons", "angle_snr"
    if others := [key for key in settings["noise"] if key not in known]:
        raise InputError(f"Training has no noise.{others[0]}. It has: {', '.join(known)}.")
    return dict(settings["noise"])


def _initial_unet(settings: dict[str, Any], dimensions: int) -> tuple["Network", int, str]:
    """The network to train, its data steps, and the credit that it brings along."""
    import torch

    from tomocal.reconstructors.catalogue import shipped_weights, weights_file
    from tomocal.reconstructors.own_network import OwnNetwork
    from tomocal.reconstructors.storage import load_unet

    torch.manual_seed(settings["seed"])
    options = dict(settings["unet"])
    initial, steps = options.pop("initial"), options.pop("data_steps", None)
    unet = _untrained(options, dimensions)
    if initial is None:
        return unet, steps or 0, ""
    path = shipped_weights(dimensions) if initial == "shipped" else weights_file(str(initial))
    own = unet.module if isinstance(unet, OwnNetwork) else None
    unet, info = load_unet(path, own)
    if own is not None and info.network is None:
        raise InputError(f"{path} holds tomocal's Unet, and unet._target_ names another network.")
    if unet.dimensions != dimensions:
        raise InputError(
            f"{path} holds a {unet.dimensions}D Unet; this operator needs {dimensions}D."
        )
    return unet, info.data_steps if steps is None else steps, f"; first trained on: {info.data}"


def _untrained(options: dict[str, Any], dimensions: int) -> "Network":
    from tomocal.reconstructors.own_network import OwnNetwork, accepted, named_network
    from tomocal.reconstructors.unet import Unet

    features, poolings = options.pop("features"), options.pop("poolings")
    poolings = {2: 4, 3: 3}[dimensions] if poolings is None else poolings
    target = str(options.pop("_target_", f"{Unet.__module__}.Unet"))
    offered = {"dimensions": dimensions, "features": features, "poolings": poolings}
    arguments = accepted(named_network(target), offered) | options
    module = build(OmegaConf.create({"_target_": target} | arguments))
    return module if type(module) is Unet else OwnNetwork(module, dimensions, arguments, target)


def _point_child_processes_at(out: Path) -> None:
    """DDP starts its other processes from sys.argv, which must name this one job."""
    overrides = [item for item in HydraConfig.get().overrides.task if not item.startswith("out=")]
    sys.argv = [sys.argv[0], "train", *overrides, f"out={literal(str(out))}"]
