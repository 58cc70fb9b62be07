"""Every experiment of the paper, at toy size."""

import json

import pytest
from commands import run
from hydra import compose, initialize_config_dir
from toy_data import write_brats, write_lodopab, write_weights

from tomocal.cli.app import CONFIG_DIR
from tomocal.datasets.scanner import Scanner
from tomocal.reconstructors.storage import read_info

EXPERIMENTS = sorted(path.stem for path in (CONFIG_DIR / "experiment").glob("*.yaml"))
TRAINING = [name for name in EXPERIMENTS if name.startswith("unets")]
APPROACHES = ("spline_paper", "field_paper", "spline", "field", "direct")
BASELINES = "alternating_tv", "perturbed_unet", "adaptation"


def sweep_of(command, name):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = compose(command, [f"experiment={name}"], return_hydra_config=True)
    return {key: str(values).split(",") for key, values in config.hydra.sweeper.params.items()}


def last_point(sweep):
    return [f"{key}={values[-1]}" for key, values in sweep.items() if key != "approach"]


def toy_data(folder, is_3d):
    root = write_brats(folder / "data") if is_3d else write_lodopab(folder / "data")
    return f"data.root={root}", "operator.size=12", "logger=none"


@pytest.mark.filterwarnings("ignore::tomocal.errors.TomocalWarning")
@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name not in TRAINING])
def test_experiment_runs(name, tmp_path):
    sweep = sweep_of("evaluate", name)
    is_3d = name.startswith("tilt")
    point = dict(setting.split("=") for setting in last_point(sweep))
    point |= {"operator.views": 8} | ({"evaluated_views": 12} if "more_views" in name else {})
    if "reconstructor.trained_views" in point:
        point["reconstructor.trained_views"] = 8
    for views in (8, 12):
        operator = Scanner(12, views, 60 if is_3d else None).operator()
        write_weights(tmp_path / f"unets/{views}.safetensors", operator)
    # Each approach takes its turn; together the experiments run every one of them.
    approach = sweep["approach"][EXPERIMENTS.index(name) % 3]
    assert set(sweep["approach"]) < {*APPROACHES, *BASELINES}
    settings = [f"{key}={value}" for key, value in point.items()]
    settings += [f"reconstructor.folders=[{tmp_path / 'unets'}]", "data.limit=1"]
    settings += [] if approach == "direct" else ["method.max_steps=2"]
    command = ("evaluate", "-m", f"experiment={name}", f"approach={approach}", f"out={tmp_path}")
    assert run(*command, *toy_data(tmp_path, is_3d), *settings) == 0

    (path,) = tmp_path.rglob("metrics.json")
    metrics = json.loads(path.read_text())
    assert metrics["snr_db"] is not None and metrics["snr_baseline_db"] > 0
    assert metrics["steps"] > 0
    assert (metrics["detector_error_initial"] > 0) == name.startswith(("detector", "both"))
    assert (metrics["angle_error_initial_deg"] > 0) != name.startswith("detector")


@pytest.mark.parametrize("name", TRAINING)
def test_training_sweep_runs(name, tmp_path):
    sweep = sweep_of("train", name)
    small = ("recipe.epochs=1", "unet.features=2", "unet.poolings=1", "data.limit=2")
    command = ("train", "-m", f"experiment={name}", f"out={tmp_path}", *last_point(sweep), *small)
    assert run(*command, *toy_data(tmp_path, "3d" in name)) == 0
    (path,) = tmp_path.rglob("unet.safetensors")
    assert read_info(path).scope.views == int(sweep.get("operator.views", [60])[-1])


def test_training_sweeps_cover_the_unets_that_the_experiments_need():
    def unets(sweep, default_views):
        views = sweep.get("evaluated_views") or sweep.get("operator.views") or [default_views]
        return {(v, snr) for v in views for snr in sweep.get("noise.measurement_snr", ["35"])}

    def needs(command, names):
        sweeps = {name: sweep_of(command, name) for name in names if "reduced" not in name}
        views = {name: "60" if "tilt" in name or "3d" in name else "90" for name in sweeps}
        return set.union(*(unets(sweep, views[name]) for name, sweep in sweeps.items()))

    assert needs("train", TRAINING) == needs("evaluate", set(EXPERIMENTS) - set(TRAINING))
