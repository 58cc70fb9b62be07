import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from toy_data import blobs

from tomocal.calibration.method import Progress
from tomocal.calibration.result import Calibration, Uncertainty
from tomocal.datasets.images import ResizedImages
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise
from tomocal.errors import TomocalWarning
from tomocal.experiments.evaluation import evaluate
from tomocal.experiments.records import first_fit, load_images
from tomocal.experiments.trial import Trial
from tomocal.reconstructors import Fbp


@dataclass
class Idle:
    """A method that changes nothing, so that its scores must be the baseline's."""

    calls: list = field(default_factory=list)

    def calibrate(self, projections, nominal, reconstructor, *, estimate, observer):
        self.calls.append((projections.shape, estimate))
        image = reconstructor(projections)
        for step in range(1002):
            observer(Progress(step, 100_000, nominal, {"loss": 1.0}, lambda: image))
        grid, used = reconstructor.operator.grid, np.ones(nominal.views, bool)
        return Calibration(
            image.numpy(), grid, nominal, nominal, Uncertainty.filled(nominal, 0), used
        )


class Images(list):
    def name(self, index):
        return f"=image({index})"


def score(out, noise, images=None, shared=1, **options):
    images = Images(images or [blobs((32, 32), seed) for seed in range(3)])
    trial = Trial(Idle(), Fbp(Scanner(16, 24).operator()), noise, **options)
    evaluate(trial, ResizedImages(images, 32), out, shared=shared)
    return pd.read_csv(out / "scans.csv"), trial.method.calls


def test_an_idle_method_scores_the_baseline_and_means_are_means(tmp_path):
    table, calls = score(tmp_path, Noise(50, angle_snr=15, detector_snr=25))
    assert table["snr_db"].equals(table["snr_baseline_db"])
    assert table["angle_error_deg"].equals(table["angle_error_initial_deg"])
    assert (table["snr_oracle_db"] > table["snr_baseline_db"] + 1).all()
    assert calls == [((24, 25), ("angles", "detector"))] * 3
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    for name in ("snr_fbp_db", "detector_error_initial", "seconds_per_scan", "psnr_db", "ssim"):
        assert metrics[name] == pytest.approx(table[name].mean())
    assert table["name"][0] == "'=image(0)"
    assert [point["step"] for point in first_fit(tmp_path)["curve"]] == [0, 500, 1000, 1001]


def test_a_calibrated_scan_is_its_own_oracle(tmp_path):
    table, _ = score(tmp_path, Noise(20), disc=True)
    assert table["snr_baseline_db"].equals(table["snr_oracle_db"])
    truth = load_images(tmp_path)["truth"]
    assert truth[0, 0] == 0 < truth[8, 8]


def test_groups_share_a_geometry(tmp_path):
    table, calls = score(tmp_path, Noise(angle_snr=25), shared=2)
    assert [shape for shape, _ in calls] == [(2, 24, 25), (24, 25)]
    first, second, third = table["angle_error_initial_deg"]
    assert first == second != third


def test_blank_images_are_left_out(tmp_path):
    with pytest.warns(TomocalWarning, match="blank"):
        table, _ = score(tmp_path, Noise(), [np.zeros((32, 32), np.float32), blobs((32, 32))])
    assert list(table["index"]) == [1]
