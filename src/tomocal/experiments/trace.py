"""An observer that compares a running fit with the truth."""

import time
from collections.abc import Callable

from torch import Tensor

from tomocal.calibration.method import Observer, Progress
from tomocal.experiments.scores import geometry_errors, snr_db
from tomocal.geometry import ScanGeometry

Point = dict[str, float]
_POINTS = 200
_IMAGES = 10


class ErrorTrace:
    """Records losses and geometry errors at about 200 steps, and hands each point to `on_point`.

    With `true_images`, about ten points also get the image's SNR. `seconds` is the time spent
    here, which is not the method's.
    """

    def __init__(
        self,
        truth: ScanGeometry,
        sort: bool,
        true_images: Tensor | None = None,
        on_point: Callable[[Point], None] | None = None,
        then: Observer | None = None,
    ) -> None:
        self.truth, self.sort, self.true_images = truth, sort, true_images
        self.on_point, self.then = on_point, then
        self.points: list[Point] = []
        self.seconds = 0.0
        self._unrecorded: Progress | None = None
        self._next_image_step = 0

    def __call__(self, progress: Progress) -> None:
        start = time.perf_counter()
        self._unrecorded = progress
        if progress.step % max(1, progress.max_steps // _POINTS) == 0:
            self._record(progress, self._image_score(progress))
        if self.then:
            self.then(progress)
        self.seconds += time.perf_counter() - start

    def finish(self) -> list[Point]:
        """All points, the fit's last step among them."""
        if self._unrecorded:
            self._record(self._unrecorded, {})
        return self.points

    def _record(self, progress: Progress, more: Point) -> None:
        errors = geometry_errors(progress.geometry, self.truth, self.sort)
        losses = {name: float(value) for name, value in progress.losses.items()}
        self.points.append({"step": progress.step, **losses, **errors, **more})
        self._unrecorded = None
        if self.on_point:
            self.on_point(self.points[-1])

    def _image_score(self, progress: Progress) -> Point:
        if self.true_images is None or progress.step < self._next_image_step:
            return {}
        self._next_image_step = progress.step + max(1, progress.max_steps // _IMAGES)
        image = progress.image().detach().to(self.true_images).reshape(self.true_images.shape)
        return {"snr_db": snr_db(image, self.true_images)}
