"""The prior widths of the geometry's errors: wide at first, then learnt from the fit."""

import numpy as np
from numpy.typing import NDArray

from tomocal.model.model import Model, Table

# The first widths count as this fraction of one observed error, so no width collapses to zero.
_PSEUDO_COUNT = 0.05
_STUDENT_DEGREES = 6.0
# Against the error that nine views in ten stay under.
_GROSS = 2.5
_GROWTH_LOG_LIKELIHOOD = 4.0


def learnt_widths(
    model: Model,
    table: Table,
    information: Table,
    widths: Table,
    used: NDArray[np.bool_],
) -> Table:
    """MacKay's evidence update, with Student-t tails so that a single bad view is freed."""
    widths, first = widths.copy(), model.first_widths()
    for block, plane in zip(model.moving, model.columns(), strict=True):
        errors, precision = table[:, plane], widths[:, plane] ** -2
        if block.adapts:
            spread = np.sqrt(errors**2 + 1 / (information[:, plane] + precision))
            widths[:, plane] = np.maximum(spread, 0.01 * first[:, plane])
        if not block.per_view:
            continue
        # About half of a view's information goes into the image.
        unsure = 1 / (information[:, plane] / 2 + precision)
        determined = 1 - precision * unsure
        shape, squares = np.ones_like(errors), errors[used] ** 2
        if block.shapes:
            shape = _likeliest(block.shapes(model), errors, unsure, used)
            squares = _without_gross(squares / shape[used])
        typical = (_PSEUDO_COUNT * first[0, plane] ** 2 + squares.sum()) / (
            _PSEUDO_COUNT + determined[used].sum()
        )
        own = errors**2 + np.minimum(unsure, typical * shape)
        widths[:, plane] = np.sqrt(
            (_STUDENT_DEGREES * typical * shape + own) / (_STUDENT_DEGREES + 1)
        )
    return widths


def _without_gross(squares: NDArray[np.float64]) -> NDArray[np.float64]:
    """One view that is far off must not loosen the hold on all the others."""
    return np.minimum(squares, _GROSS**2 * np.quantile(squares, 0.9))


def _likeliest(
    shapes: NDArray[np.float64],
    errors: NDArray[np.float64],
    unsure: NDArray[np.float64],
    used: NDArray[np.bool_],
) -> NDArray[np.float64]:
    """Each view's relative error variance: the first of `shapes`, unless another clearly fits."""
    errors, unsure = np.sign(errors[used]) * _without_gross(errors[used] ** 2) ** 0.5, unsure[used]
    scales = np.mean(errors**2 / (shapes[:, used] + 0.02), axis=1, keepdims=True)
    variances = scales * shapes[:, used] + unsure
    offsets = np.average(np.broadcast_to(errors, variances.shape), axis=1, weights=1 / variances)
    likelihood = -(np.log(variances) + (errors - offsets[:, None]) ** 2 / variances).sum(1) / 2
    best = int(likelihood.argmax())
    return shapes[best if likelihood[best] > likelihood[0] + _GROWTH_LOG_LIKELIHOOD else 0]
