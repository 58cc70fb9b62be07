"""`tomocal train`."""

from omegaconf import DictConfig

from tomocal.cli.app import build, output_dir, plain, run_command


def main() -> None:
    run_command("train", train)


def train(config: DictConfig) -> None:
    import torch
    from pytorch_lightning.loggers import CSVLogger

    from tomocal.reconstructors.unet import Unet
    from tomocal.training.fit import fit_unet
    from tomocal.training.module import UnetModule

    settings = plain(config)
    out = output_dir(config)
    operator = build(config.operator).operator()
    recipe = build(config.recipe)
    data = build(config.data, batch_size=recipe.batch_size)
    torch.manual_seed(config.seed)
    unet = Unet(len(operator.image_shape), **settings["unet"])
    module = UnetModule(unet, operator, recipe, settings["noise"]["measurement_snr"], config.seed)
    fit_unet(
        module,
        data,
        out,
        credit=config.credit,
        logger=CSVLogger(out, ""),
        enable_progress_bar=config.progress,
        **settings["trainer"],
    )
