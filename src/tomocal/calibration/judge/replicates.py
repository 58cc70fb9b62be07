"""The errors of a block of each view, mode by mode, from replicates of its fit."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.ndimage import gaussian_filter1d

from tomocal.calibration.judge.shrinkage import power, unpinned
from tomocal.model.block import Array

# The Laplace approximation takes some of the image's noise for detail.
IMAGE_INFLATION = 1.5


@dataclass(frozen=True, eq=False)
class Replicates:
    """Errors as (sample, view, ...).

    `posterior` holds draws from the Laplace approximation, with the image integrated out, and
    `prior` the draws from the blocks' prior that went into them. `disagreement` is by how much
    the corrections from a random half of the data's parts differ from those of the other half.
    `bias`, a single sample, is how far the image's prior pulls them.
    """

    posterior: Array
    prior: Array
    disagreement: Array
    bias: Array

    def __getitem__(self, where: tuple) -> "Replicates":
        return Replicates(*(table[:, *where] for table in vars(self).values()))


@dataclass(frozen=True, eq=False)
class ViewErrors:
    """For `shrink`: the gauge, and each cosine mode's share that the fit `passed` and its variance.

    `profile` is each view's variance relative to the mean.
    """

    pinned: Array
    passed: Array
    variances: Array
    profile: Array

    @classmethod
    def of(cls, own: Replicates, gauge: Array, prior: float, sharpening: float) -> "ViewErrors":
        """`sharpening` takes the variance of a single view from the replicates' fit to this one."""
        pinned = orth(gauge.T).T
        drawn = unpinned(own.prior, pinned)

        def sharpened(variances: Array) -> tuple[Array, Array]:
            floor = np.minimum(variances, np.median(variances))
            # Waves that an image can imitate converge slowly, so a finer fit helps them less.
            return floor * sharpening + 1e-30, (variances - floor) * sharpening**0.25

        # A draw gives up as much of the prior's as the data determine, mode by mode.
        determined = np.clip(power(drawn - own.posterior) / (power(drawn) + 1e-30), 1e-3, 1)
        floor, slow = sharpened(power(own.posterior) / determined)
        misled = (power(own.disagreement) + power(own.bias)) / determined**2
        variances = np.maximum(floor + IMAGE_INFLATION * slow, sum(sharpened(misled)))
        # Neighbouring views share their uncertainty, so averaging over them steadies the sample.
        profile = gaussian_filter1d(np.mean(own.posterior**2, axis=0), 2.0) + 1e-30
        return cls(pinned, prior / (prior + floor + slow), variances, profile / profile.mean())
