"""`tomocal demo`."""

from importlib.resources import files
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from tomocal.cli.app import output_dir, plain, run_command
from tomocal.cli.evaluate import build_trial, describe, run_trial
from tomocal.cli.jobs import checked_settings
from tomocal.errors import InputError

_CREDIT = "The slice is CT_small.dcm, which comes with pydicom."


def main() -> None:
    run_command("demo", demo)


def demo(config: DictConfig) -> None:
    settings = checked_settings(config)
    if any(settings["operator"].get(key) is not None for key in ("max_tilt_deg", "beam")):
        raise InputError("The demo has one 2D slice. For other scanners use `tomocal evaluate`.")

    from tomocal.datasets.folders import StackImages
    from tomocal.datasets.images import ResizedImages
    from tomocal.datasets.stacks import dicom_stacks
    from tomocal.reporting.pages import check_room
    from tomocal.reporting.sweep.page import DEMO, write_demo

    path = Path(str(files("pydicom") / "data" / "test_files" / "CT_small.dcm"))
    source = StackImages(dicom_stacks([path], path.parent), dimensions=2)
    out = output_dir(config)
    check_room(out, [DEMO])
    common = plain(config)
    for name, method in common.pop("methods").items():
        job = OmegaConf.create(common | {"method": method})
        trial = build_trial(job)
        dataset = ResizedImages(source, trial.reconstructor.operator.grid.size)
        print(f"method={name}\n{describe(run_trial(job, trial, dataset, out / name))}\n")
    print("Wrote {} and {}".format(*write_demo(out, _CREDIT)))
