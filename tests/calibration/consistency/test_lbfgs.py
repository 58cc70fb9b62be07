import numpy as np
import torch

from tomocal.calibration.consistency.lbfgs import GuardedLbfgs


def test_it_finds_rosenbrocks_minimum_with_one_evaluation_a_step_and_never_climbs():
    point = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimiser, evaluations, losses = GuardedLbfgs([{"params": [point]}]), [], []

    def rosenbrock():
        return (1 - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2

    def closure():
        optimiser.zero_grad()
        evaluations.append(rosenbrock())
        evaluations[-1].backward()
        return evaluations[-1]

    for _ in range(80):
        losses.append(optimiser.step(closure))
        assert losses[-1] == rosenbrock().item()

    assert len(evaluations) == 80
    assert (np.diff(losses) <= 0).all()
    np.testing.assert_allclose(point.detach(), 1, atol=1e-4)
