"""A user's own operator or reconstructor in a simulated trial."""

import pytest
import torch
from toy_data import blobs, write_weights

from tomocal.calibration.consistency import ConsistencyMethod, Preset
from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.simulation import Noise
from tomocal.errors import InputError
from tomocal.experiments.trial import Trial
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import Fbp, Reconstructor, UnetReconstructor

SCANNER, IMAGES = half_turn_scan(24, 36), {0: torch.from_numpy(blobs((24, 24)))}


class Amplified(NativeOperator):
    def _project(self, images):
        return 3 * super()._project(images)

    def _fbp(self, sinograms):
        return super()._fbp(sinograms) / 3


class Renamed(NativeOperator):
    pass


def row(method, reconstructor):
    return Trial(method, reconstructor, Noise(50, angle_snr=30)).run(IMAGES).rows[0]


def test_an_operator_gets_its_own_data():
    method = ConsistencyMethod(Preset("spline"), max_steps=1)
    ours, theirs = (row(method, Fbp(kind(*SCANNER))) for kind in (NativeOperator, Amplified))
    for name in ("snr_fbp_db", "snr_oracle_db"):
        assert theirs[name] == pytest.approx(ours[name], abs=0.01)


def test_the_direct_method_takes_only_operators_that_give_line_integrals():
    ours, theirs = (row(DirectMethod(), Fbp(kind(*SCANNER))) for kind in (NativeOperator, Renamed))
    assert theirs["snr_db"] == pytest.approx(ours["snr_db"], abs=0.01)
    with pytest.raises(InputError, match="Amplified measures something else"):
        row(DirectMethod(), Fbp(Amplified(*SCANNER)))


def test_a_network_in_a_users_class_scores_as_in_ours(tmp_path):
    operator = NativeOperator(*SCANNER)
    ours = UnetReconstructor(operator, write_weights(tmp_path / "unet.safetensors", operator))

    class Mine(Reconstructor):
        def refine(self, fbp_image):
            return ours.refine(fbp_image)

    found, expected = (row(DirectMethod(), one)["snr_db"] for one in (Mine(operator), ours))
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_reconstructor_that_needs_the_projections_gains_by_the_direct_method():
    class Landweber(Reconstructor):
        def forward(self, projections):
            image = self.operator.fbp(projections)
            return image + self.operator.fbp(projections - self.operator(image)) / 2

    scores = row(DirectMethod(), Landweber(NativeOperator(*SCANNER)))
    assert scores["snr_db"] > scores["snr_baseline_db"] + 1
