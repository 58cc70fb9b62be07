"""Steps towards the measurements, before and after a network."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from tomocal.operators import Operator

_MOMENTUM, _POWER_ITERATIONS = 0.6, 8
_LARGEST_STEP_TIMES_NORM = 1.25  # With this momentum, the steps diverge from 1.45.


class DataSteps:
    """x ← max(0, x + FBP(y − A x)), `count` times before a network and half as often after it.

    What a missing wedge hides is partly fixed by x ≥ 0, and a network alone spoils what was
    measured. The steps need only FBP(y).
    """

    def __init__(self, operator: Operator, count: int) -> None:
        self.operator, self.count = operator, count
        self._length: Tensor | None = None

    def around(self, network: Callable[[Tensor], Tensor], fbp_image: Tensor) -> Tensor:
        image = network(self._steps(fbp_image, fbp_image, self.count))
        return self._steps(image.to(fbp_image.dtype), fbp_image, self.count // 2)

    def _steps(self, image: Tensor, fbp_image: Tensor, count: int) -> Tensor:
        ahead, kind = image, image.device.type
        is_mixed = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if is_mixed else nullcontext():
            for _ in range(count):
                missing = fbp_image - self.operator.fbp(self.operator(ahead))
                last, image = image, (ahead + self._step_length(image) * missing).relu()
                ahead = image + _MOMENTUM * (image - last)
        return image

    def _step_length(self, like: Tensor) -> Tensor:
        """Few views make ‖FBP·A‖ large."""
        if self._length is None:
            generator = torch.Generator().manual_seed(0)
            probe = torch.randn(self.operator.image_shape, generator=generator, device="cpu")
            probe = probe.to(like.device)
            for _ in range(_POWER_ITERATIONS):
                probe = self.operator.fbp(self.operator(probe / probe.norm()))
            self._length = (_LARGEST_STEP_TIMES_NORM / probe.norm()).clamp(max=1)
        return self._length.to(like, copy=True)  # It may have been made in inference mode.
