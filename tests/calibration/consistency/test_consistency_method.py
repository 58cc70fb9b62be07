import logging
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from tomocal.calibration.consistency import ConsistencyMethod, FitSettings, Preset
from tomocal.errors import DivergenceError, InputError
from tomocal.geometry import FanBeam, ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator
from tomocal.reconstructors import Fbp, Reconstructor
from tomocal.representations import Spline

GRID = ImageGrid(32)
HALF_TURN = ScanGeometry(np.arange(36) * 5.0, 41)


def blobs(geometry, seed=0):
    """Closed-form projections of a dozen Gaussians, which differ from row to row."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-9, 9, (2, 12, 1, geometry.rows or 1, 1))
    theta = np.deg2rad(geometry.angles_deg)[:, None, None]
    t = geometry.detector_coordinates()[:, None]
    values = np.exp(-((t - x * np.cos(theta) - y * np.sin(theta)) ** 2) / 6).sum(0)
    return torch.tensor(values, dtype=torch.float32).reshape(geometry.shape)


def jittered(nominal, sd=1.5):
    """Random errors, less the rotation and shear of the object, which FBP can hardly see."""
    errors = np.random.default_rng(1).normal(0, sd, nominal.views)
    twice = np.deg2rad(2 * nominal.angles_deg)
    unseen = np.stack([np.ones_like(twice), np.cos(twice), np.sin(twice)], axis=1)
    errors -= unseen @ np.linalg.lstsq(unseen, errors)[0]
    return replace(nominal, angles_deg=nominal.angles_deg + errors)


def fbp(geometry):
    return Fbp(NativeOperator(geometry, GRID))


def angle_error(geometry, true):
    return np.abs(geometry.angles_deg - true.angles_deg).mean()


@pytest.mark.parametrize(
    ("name", "nominal"),
    [
        ("spline", HALF_TURN),
        ("field", HALF_TURN),
        ("spline", replace(HALF_TURN, rows=3)),
        ("field", replace(HALF_TURN, rows=3)),
        ("spline", ScanGeometry(np.arange(61) * -6.0 + 16740, 40)),
        ("spline", ScanGeometry(np.random.default_rng(0).permutation(np.r_[0:180:4, 8, 8]), 41)),
        ("spline", ScanGeometry(np.arange(-60, 61, 4), 41)),
    ],
    ids=["spline", "field", "spline-3d", "field-3d", "full-turn", "unsorted-repeats", "limited"],
)
def test_it_cuts_the_angle_error_and_improves_the_image(name, nominal):
    true, G = jittered(nominal), fbp(nominal)
    result = ConsistencyMethod(name).calibrate(blobs(true), nominal, G)

    remaining = 0.5 if np.ptp(nominal.angles_deg) > 170 else 0.7
    assert angle_error(result.geometry, true) < remaining * angle_error(nominal, true)
    assert result.geometry.angles_deg.mean() == pytest.approx(nominal.angles_deg.mean())
    ideal = G(blobs(nominal))
    assert (torch.tensor(result.image) - ideal).norm() < (G(blobs(true)) - ideal).norm()
    assert np.isnan(result.uncertainty.angle_sd_deg).all()
    assert not result.uncertainty.column_sd_px.any()
    assert result.warnings == ()


def test_a_fan_beam_is_calibrated():
    nominal = ScanGeometry(np.arange(60) * 6.0, 45, pixel_size=2, fan=FanBeam(80, 160))
    true = jittered(nominal)
    y = NativeOperator(true, GRID)(fbp(HALF_TURN)(blobs(HALF_TURN)))
    result = ConsistencyMethod().calibrate(y, nominal, fbp(nominal))
    assert angle_error(result.geometry, true) < 0.5 * angle_error(nominal, true)


@pytest.mark.parametrize("estimate", [("detector",), ("angles", "detector")])
def test_a_displaced_detector_is_found(estimate):
    true = replace(jittered(HALF_TURN, 1.0 * ("angles" in estimate)), column_offsets_px=0.8)
    method = ConsistencyMethod(detector_degree=0)
    result = method.calibrate(blobs(true), HALF_TURN, fbp(HALF_TURN), estimate=estimate)
    np.testing.assert_allclose(result.geometry.column_offsets_px, 0.8, atol=0.1)
    assert angle_error(result.geometry, true) <= 0.7 * angle_error(HALF_TURN, true)
    assert np.isnan(result.uncertainty.column_sd_px).all()


def test_a_view_far_from_its_label_is_freed():
    true = replace(HALF_TURN, angles_deg=HALF_TURN.angles_deg + 22 * (np.arange(36) == 35))
    result = ConsistencyMethod().calibrate(blobs(true), HALF_TURN, fbp(HALF_TURN))
    assert np.abs(result.geometry.angles_deg - true.angles_deg).max() < 3


def test_noisy_scans_that_share_a_geometry_beat_one():
    true = jittered(HALF_TURN)
    scans = torch.stack([blobs(true, seed) for seed in range(6)])
    scans += 0.05 * torch.randn(scans.shape, generator=torch.Generator().manual_seed(0))
    one, six = (
        ConsistencyMethod().calibrate(y, HALF_TURN, fbp(HALF_TURN)) for y in (scans[0], scans)
    )
    assert six.image.shape == (6, 32, 32)
    assert angle_error(six.geometry, true) < 0.7 * angle_error(one.geometry, true)


def test_more_views_than_were_measured():
    true, dense = jittered(HALF_TURN), ScanGeometry(np.arange(72) * 2.5, 41)
    result = ConsistencyMethod().calibrate(blobs(true), HALF_TURN, fbp(dense))
    ideal = fbp(dense)(blobs(dense))
    assert result.geometry.views == 36
    assert (torch.tensor(result.image) - ideal).norm() < 0.05 * ideal.norm()


def test_the_observer_sees_every_step_from_the_start_to_the_result():
    true, seen = jittered(HALF_TURN), []
    result = ConsistencyMethod(max_steps=4).calibrate(
        blobs(true), HALF_TURN, fbp(HALF_TURN), observer=seen.append, start=true
    )
    assert [progress.step for progress in seen] == [0, 1, 2, 3, 4]
    assert angle_error(seen[0].geometry, true) < 1e-9
    assert (seen[-1].geometry, result.nominal, result.steps) == (result.geometry, HALF_TURN, 4)
    np.testing.assert_array_equal(seen[-1].image(), result.image)


def test_the_loss_is_the_papers_objective():
    from tomocal.calibration.consistency import CalibrationModule

    y, G = 7 * blobs(jittered(HALF_TURN)), fbp(HALF_TURN)
    module = CalibrationModule(y, HALF_TURN, G, Spline, FitSettings(consistency_weight=0.3))
    module.coordinates.angle_changes_deg.data += 1
    angles, columns = torch.tensor(HALF_TURN.angles_deg), torch.arange(-20.0, 21).double()
    at_nu, at_mu = (module.representation([angles + turn, columns])[0] for turn in (1, 0))
    fitting = (y / y.max() - at_nu).square().mean()
    consistency = (at_mu - G.operator(G(at_mu))).square().mean()
    assert module.losses()["loss"].item() == pytest.approx(
        (fitting + 0.3 * consistency).item(), rel=1e-4
    )


def test_the_module_fits_and_checkpoints_under_a_users_trainer(tmp_path):
    from pytorch_lightning import Trainer

    from tomocal.calibration.consistency import CalibrationModule

    scan = blobs(jittered(HALF_TURN)), HALF_TURN, fbp(HALF_TURN)
    fitted, fresh = (CalibrationModule(*scan, Spline, FitSettings(max_steps=5)) for _ in range(2))
    Trainer(max_epochs=1, accelerator="cpu", logger=False, default_root_dir=tmp_path).fit(fitted)
    checkpoint = torch.load(next(tmp_path.rglob("*.ckpt")), weights_only=True)
    fresh.load_state_dict(checkpoint["state_dict"])

    assert fresh.geometry == fitted.geometry != HALF_TURN
    assert torch.equal(fresh(), fitted())
    with pytest.raises(InputError, match="newer"):
        fresh.on_load_checkpoint(checkpoint | {"format_version": 2})


def test_the_papers_spline_lowers_the_error_and_stops_by_its_rule():
    true = jittered(HALF_TURN)
    y, G, preset = blobs(true), fbp(HALF_TURN), Preset("spline_paper", degree=9)
    result = ConsistencyMethod(preset, max_steps=80).calibrate(y, HALF_TURN, G)
    assert angle_error(result.geometry, true) < 0.8 * angle_error(HALF_TURN, true)
    assert ConsistencyMethod(preset, min_steps=5, tolerance=1).calibrate(y, HALF_TURN, G).steps == 5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_datas_unit_does_not_matter(scale):
    y, method = blobs(jittered(HALF_TURN)), ConsistencyMethod(max_steps=8)
    plain, scaled = (method.calibrate(y * s, HALF_TURN, fbp(HALF_TURN)) for s in (1, scale))
    assert angle_error(scaled.geometry, plain.geometry) < 0.01
    np.testing.assert_allclose(scaled.image / scale, plain.image, atol=2e-3)


@pytest.mark.parametrize("name", ["spline", "field", "spline_paper", "field_paper"])
def test_a_fit_is_seeded_quiet_and_leaves_nothing_behind(
    name, tmp_path, monkeypatch, capfd, caplog
):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    y, state = blobs(HALF_TURN), torch.get_rng_state()
    method = ConsistencyMethod(Preset(name, **{"width": 8} if "field" in name else {}), max_steps=7)
    first = method.calibrate(y, HALF_TURN, fbp(HALF_TURN), estimate=("angles", "detector"))
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    # A tensor made on the default device would now be empty. In older torch, Adam makes one.
    is_old_adam = name.endswith("paper") and torch.__version__ < "2.13"
    with torch.no_grad(), torch.device("cpu" if is_old_adam else "meta"):
        again = method.calibrate(y, HALF_TURN, fbp(HALF_TURN), estimate=("angles", "detector"))
    np.testing.assert_array_equal(first.image, again.image)
    assert (capfd.readouterr(), caplog.records, list(tmp_path.iterdir())) == (("", ""), [], [])


class Normalised(Reconstructor):
    def __init__(self, operator):
        super().__init__(operator)
        self.norm = nn.BatchNorm2d(1)

    def refine(self, fbp_image):
        return self.norm(fbp_image[:, None])[:, 0]


def test_the_reconstructor_stays_frozen_and_as_it_was():
    G = Normalised(NativeOperator(HALF_TURN, GRID))
    ConsistencyMethod(max_steps=3).calibrate(blobs(HALF_TURN), HALF_TURN, G)
    assert G.norm.training and G.norm.weight.grad is None
    assert (G.norm.weight.item(), G.norm.num_batches_tracked.item()) == (1, 0)


class GaussianViews(nn.Module):
    """A user's representation: a Gaussian-weighted mean of learnable views."""

    def __init__(self, samples, width_deg=3.0):
        super().__init__()
        self.views, self.width_deg = nn.Parameter(samples.values.clone()), width_deg
        self.register_buffer("angles", samples.nodes[0])

    def forward(self, coordinates):
        distances = (coordinates[0][:, None] - self.angles) / self.width_deg
        weights = torch.softmax(-(distances**2) / 2, dim=1).float()
        return torch.einsum("av,sv...->sa...", weights, self.views)


def test_a_users_representation_is_fitted():
    true = jittered(HALF_TURN)
    method = ConsistencyMethod(GaussianViews, max_steps=25)
    result = method.calibrate(blobs(true), HALF_TURN, fbp(HALF_TURN))
    assert angle_error(result.geometry, true) < 0.6 * angle_error(HALF_TURN, true)


def test_a_diverging_fit_stops_and_says_so():
    method = ConsistencyMethod(optimiser="adam", learning_rate=1e4)
    with pytest.raises(DivergenceError, match="step 2"):
        method.calibrate(blobs(HALF_TURN), HALF_TURN, fbp(HALF_TURN))


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda y: y[:1] + 0.01 * torch.randn(y.shape), "round object"),
        (lambda y: y + 5, "detector's ends"),
        (lambda y: torch.randn(y.shape), "tenth"),
    ],
)
def test_scans_that_it_cannot_calibrate_get_a_warning(alter, message):
    torch.manual_seed(0)
    result = ConsistencyMethod(max_steps=8).calibrate(
        alter(blobs(HALF_TURN)), HALF_TURN, fbp(HALF_TURN)
    )
    assert message in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("alter", "arguments", "message"),
    [
        (lambda y: y.T, {}, "Order the axes"),
        (lambda y: y / 0, {}, "not finite"),
        (lambda y: y * 0, {}, "all zero"),
        (lambda y: y, {"estimate": ["shifts"]}, "angles, detector"),
        (lambda y: y, {"start": HALF_TURN.select_views(slice(9))}, "starting geometry"),
    ],
)
def test_bad_input_is_refused(alter, arguments, message):
    with pytest.raises(InputError, match=message):
        ConsistencyMethod().calibrate(
            alter(blobs(HALF_TURN)), HALF_TURN, fbp(HALF_TURN), **arguments
        )


def test_building_the_method_does_not_load_lightning():
    code = (
        "import sys; from tomocal.calibration.consistency import ConsistencyMethod as Method;"
        "Method('field'); sys.exit('pytorch_lightning' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
