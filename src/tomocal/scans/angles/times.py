"""When each view was taken, as a share of the scan."""

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

Array = NDArray[np.float64]


def view_times(raw: RawScan, settings: ScanSettings, degrees: Array) -> Array:
    """As set, or as an .mdoc lists the angles, or else in the order of the stack."""
    times, given = np.arange(len(degrees), dtype=np.float64), settings.view_times
    if given == "dose_symmetric":
        away = degrees - degrees[np.abs(degrees).argmin()]
        times = np.argsort(np.lexsort((-away, np.abs(away).round(1)))).astype(np.float64)
    elif not isinstance(given, str):
        times = np.array(given, np.float64)
        if times.shape != degrees.shape or not np.ptp(times):
            raise InputError(
                f"view_times needs a time for each of the {len(degrees)} views, and not all the "
                f"same. It has {times.size}."
            )
    elif given == "auto" and (listed := raw.acquired_deg) is not None:
        times = np.abs(degrees[:, None] - listed).argmin(1).astype(np.float64)
        if len(listed) == len(degrees):  # An angle may come twice, and the lists may be offset.
            times[np.argsort(degrees, kind="stable")] = np.argsort(listed, kind="stable")
    return (times - times.min()) / (np.ptp(times) or 1)
