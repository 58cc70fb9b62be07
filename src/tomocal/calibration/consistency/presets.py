"""Named representations, each with the settings that suit it for a given scan."""

import inspect
import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from tomocal.calibration.consistency.settings import FitSettings
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.reconstructors import Fbp, LeastSquares, Reconstructor, UnetReconstructor
from tomocal.representations import NeuralField, SeparableField, Spline
from tomocal.representations.base import RepresentationFactory

# A representation's arguments and the fit's settings.
_Choice = tuple[dict[str, Any], FitSettings]
_Rule = Callable[[ScanGeometry, Reconstructor, Collection[str]], _Choice]


class Preset:
    """`spline` or `field`, tuned, or `spline_paper` or `field_paper`, with the paper's settings.

    `options` replace arguments of the representation; None keeps the preset's value.

    >>> Preset("spline", degree=5)
    Preset('spline', degree=5)
    """

    def __init__(self, name: str, **options: Any) -> None:
        if name not in _PRESETS:
            raise InputError(f"There is no preset {name!r}. Choose from: {', '.join(_PRESETS)}.")
        known = list(inspect.signature(_PRESETS[name][0]).parameters)[1:]
        if unknown := [key for key in options if key not in known]:
            raise InputError(
                f"The preset {name} has no option {unknown[0]!r}. Choose from: {', '.join(known)}."
            )
        self.name = name
        self.options = {key: value for key, value in options.items() if value is not None}

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"Preset({self.name!r}{options})"

    def select(
        self, nominal: ScanGeometry, reconstructor: Reconstructor, estimate: Collection[str]
    ) -> tuple[RepresentationFactory, FitSettings]:
        """What to build, and how to fit it, for this scan and these unknowns."""
        build, rule = _PRESETS[self.name]
        options, settings = rule(nominal, reconstructor, estimate)
        return partial(build, **options | self.options), settings


def _tuned(
    smoothing_in_wedge: float,
    nominal: ScanGeometry,
    reconstructor: Reconstructor,
    estimate: Collection[str],
) -> _Choice:
    head_start = 30 if "detector" in estimate else 0
    if isinstance(reconstructor, Fbp | LeastSquares):
        # A G that knows nothing of images cannot tell how the object is turned, and its own
        # errors slowly bend the angles, so their fit is brief.
        return {}, FitSettings(
            consistency_weight=2,
            max_steps=head_start + 16,
            detector_head_start=head_start,
            pin_rotation=True,
        )
    if nominal.rows is None:
        return {}, FitSettings(max_steps=head_start + 60, detector_head_start=head_start)
    if isinstance(reconstructor, UnetReconstructor) and reconstructor.info.data_steps:
        # Such a G fits its data closely, and so amplifies what interpolation gets wrong.
        return {"bandwidth": 0.25, "smoothing": smoothing_in_wedge}, FitSettings(
            consistency_weight=5, max_steps=head_start + 30, detector_head_start=head_start
        )
    # What a Unet fails to fill into the missing wedge outweighs the angles' effect on the
    # consistency term, so here a smooth representation does most of the work.
    return {"bandwidth": 0.2}, FitSettings(
        consistency_weight=0.3, max_steps=head_start + 20, detector_head_start=head_start
    )


def _paper_spline(
    nominal: ScanGeometry, reconstructor: Reconstructor, estimate: Collection[str]
) -> _Choice:
    flat, angles = nominal.rows is None, "angles" in estimate
    degree = 18 if flat else 15
    weight_2d = 0.25 if "detector" in estimate else 0.025
    # The paper's coordinates run from 0 to 1 over the range, padded in 2D by the wrap-around.
    step_deg = float(np.ptp(nominal.angles_deg)) / max(nominal.views - 1, 1)
    range_deg = min(step_deg * nominal.views, 360) + (2 * degree * step_deg if flat else 0)
    coordinate_rate = 2e-4 if flat else 1e-4
    options = {"degree": degree, "fixed_degree": 2, "learn_weights": flat, "smoothing": None}
    return options, FitSettings(
        consistency_weight=weight_2d if flat else 0.6,
        optimiser="adam",
        max_steps=5000 if angles else 15000,
        min_steps=2000 if angles else 6000,
        tolerance=1e-11,
        learning_rate=5e-2 if flat else 5e-3,
        angle_learning_rate_deg=coordinate_rate * (range_deg or 1),
        detector_learning_rate_px=coordinate_rate * nominal.columns,
        detector_degree=None,
        wrap_around=angles,
        refit=False,
    )


def _paper_field(
    nominal: ScanGeometry, reconstructor: Reconstructor, estimate: Collection[str]
) -> _Choice:
    flat = nominal.rows is None
    coordinate_rate = 5e-4 if flat else 1e-4
    return {}, FitSettings(
        consistency_weight=0.1,
        optimiser="adam",
        max_steps=20000,
        min_steps=8000,
        tolerance=1e-10 if flat else 1e-11,
        learning_rate=5e-4 if flat else 1e-3,
        angle_learning_rate_deg=math.degrees(coordinate_rate),
        detector_learning_rate_px=coordinate_rate * nominal.columns / 2,
        detector_degree=None,
        wrap_around=False,
        refit=False,
    )


_PRESETS: dict[str, tuple[Callable[..., Any], _Rule]] = {
    "spline": (Spline, partial(_tuned, 0.25)),
    "field": (SeparableField, partial(_tuned, 3.0)),
    "spline_paper": (Spline, _paper_spline),
    "field_paper": (NeuralField, _paper_field),
}
