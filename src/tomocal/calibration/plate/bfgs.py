"""BFGS from slopes alone, for a misfit whose curvature is only roughly known."""

from collections.abc import Callable

import numpy as np

from tomocal.calibration.plate.unknowns import Array

_LEAST_CURVATURE = 0.25


class Bfgs:
    """`cautious` is an inverse curvature whose steps should fall short. If not, it learns.

    `length` gives a step as a share of the longest over which slopes can be trusted.
    """

    def __init__(
        self, cautious: Array, length: Callable[[Array], float] = lambda step: 0.0
    ) -> None:
        self._length = length
        self._cautious = self._inverse = cautious
        self._step = self._slope = np.zeros(len(cautious))
        self._first_size: float | None = None

    def step(self, slope: Array, afresh: bool = False) -> Array:
        """From the `slope` after the last step. `afresh` says that the misfit has changed since.

        A step that left things worse than they began is taken back.
        """
        size = float(slope @ self._cautious @ slope)
        bold = self._inverse is not self._cautious
        if self._first_size is None:
            if (length := self._length(-self._cautious @ slope)) > 1:
                self._cautious = self._inverse = self._cautious / length
                size /= length
            self._first_size = size
        elif bold and not size <= self._first_size:
            back, self._inverse = self.made_safe(), self._cautious
            self._step = self._step + back
            if afresh:  # The change itself may be the cause, so the next slope starts anew.
                self._first_size, self._step, self._slope = None, 0 * back, 0 * back
            return back
        elif not afresh and self._step.any():
            change, overshot = slope - self._slope, not bold and slope @ self._step > 0
            if overshot:  # It would in other directions too, more than the updates could learn.
                self._inverse = self._inverse * -(self._slope @ self._step) / (change @ self._step)
            self._inverse = _updated(self._inverse, self._step, change, self._slope)
            if overshot:
                self._cautious = self._inverse
                self._first_size = float(self._slope @ self._cautious @ self._slope)
        self._step, self._slope = -self._inverse @ slope, slope
        return self._step

    def made_safe(self) -> Array:
        """What turns the last step, which no slope has borne out, into a cautious one."""
        return -self._cautious @ self._slope - self._step


def _updated(inverse: Array, step: Array, change: Array, slope: Array) -> Array:
    """With Powell's damping, so that no step grows more than fourfold."""
    expected, found = -slope @ step, change @ step
    if found < _LEAST_CURVATURE * expected:
        share = (1 - _LEAST_CURVATURE) * expected / (expected - found)
        change = share * change - (1 - share) * slope
    left = np.eye(len(step)) - np.outer(step, change) / (change @ step)
    return left @ inverse @ left.T + np.outer(step, step) / (change @ step)
