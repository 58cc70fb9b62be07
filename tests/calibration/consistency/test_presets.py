from pathlib import Path

import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf

from tomocal.calibration.consistency import ConsistencyMethod, Preset
from tomocal.errors import InputError
from tomocal.geometry import half_turn_scan, tilt_series
from tomocal.operators import NativeOperator
from tomocal.reconstructors import Fbp

CONF = Path(__file__).parents[3] / "conf"


@pytest.mark.parametrize(
    ("name", "scanner", "estimate", "degree", "expected"),
    [
        ("spline_paper", half_turn_scan, {"angles"}, 18, (0.025, 5e-2, 2000, 5000, 1e-11)),
        ("spline_paper", half_turn_scan, {"detector"}, 18, (0.25, 5e-2, 6000, 15000, 1e-11)),
        (
            "spline_paper",
            half_turn_scan,
            {"angles", "detector"},
            18,
            (0.25, 5e-2, 2000, 5000, 1e-11),
        ),
        ("spline_paper", tilt_series, {"angles"}, 15, (0.6, 5e-3, 2000, 5000, 1e-11)),
        ("field_paper", half_turn_scan, {"angles"}, None, (0.1, 5e-4, 8000, 20000, 1e-10)),
        ("field_paper", tilt_series, {"angles"}, None, (0.1, 1e-3, 8000, 20000, 1e-11)),
    ],
)
def test_the_papers_presets_follow_its_appendix(name, scanner, estimate, degree, expected):
    geometry, grid = scanner()
    build, settings = Preset(name).select(geometry, Fbp(NativeOperator(geometry, grid)), estimate)
    fields = ("consistency_weight", "learning_rate", "min_steps", "max_steps", "tolerance")
    assert tuple(getattr(settings, field) for field in fields) == expected
    assert (settings.optimiser, settings.refit) == ("adam", False)
    assert build.keywords.get("degree") == degree


@pytest.mark.parametrize("name", ["spline", "field", "spline_paper", "field_paper"])
def test_each_config_builds_its_preset(name):
    config = OmegaConf.create(
        {
            "method": OmegaConf.load(CONF / "method/consistency.yaml"),
            "representation": OmegaConf.load(CONF / f"representation/{name}.yaml"),
        }
    )
    assert repr(instantiate(config.method).representation) == f"Preset({name!r})"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Preset("nurbs"), "spline_paper"),
        (lambda: Preset("field", degree=3), "bandwidth"),
        (lambda: ConsistencyMethod({"degree": 3}), "_partial_"),
        (lambda: ConsistencyMethod(max_steps=0), "max_steps"),
        (lambda: ConsistencyMethod(consistency_weight=-1), "consistency_weight"),
        (lambda: ConsistencyMethod(optimiser="sgd"), "lbfgs or adam"),
        (lambda: ConsistencyMethod(refit="no"), "true or false"),
    ],
)
def test_wrong_settings_are_refused_with_the_choices(build, message):
    with pytest.raises(InputError, match=message):
        build()
