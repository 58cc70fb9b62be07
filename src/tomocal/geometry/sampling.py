"""Even samples of views, rows or anything else in a row."""

import numpy as np
from numpy.typing import NDArray


def spread(count: int, most: int) -> NDArray[np.intp]:
    """At most `most` of `count` indices, evenly spread and including both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def views_by_angle(angles_deg: NDArray[np.float64], used: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The used views in order of angle."""
    order = np.argsort(angles_deg, kind="stable")
    return order[used[order]]


def spread_views(
    angles_deg: NDArray[np.float64], used: NDArray[np.bool_], most: int
) -> NDArray[np.intp]:
    """At most `most` of the used views, evenly spread and in order of angle."""
    order = views_by_angle(angles_deg, used)
    return order[spread(len(order), most)]
