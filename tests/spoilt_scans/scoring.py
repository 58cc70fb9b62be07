"""How much of a trouble is left in the default image."""

import numpy as np

import tomocal
from spoilt_scans.cases import make_case, name_of

UNCORRECTED = {"rings": "off", "hardening": "off", "phase": "off", "metal": "off"}


def snr_db(image, case):
    """After the best gain and offset."""
    image, columns = np.reshape(image, (-1, *np.shape(image)[-2:])), case.truth.shape[-1]
    inner = slice((image.shape[-1] - columns) // 2, (image.shape[-1] + columns) // 2)
    likeness = np.corrcoef(image[:, inner, inner][case.scored], case.truth[case.scored])[0, 1]
    return float(-10 * np.log10(1 - likeness**2))


def calibrated(arguments, **settings):
    return tomocal.calibrate(**arguments, estimate=["centre"], **settings)


def run_case(seed, root):
    """The SNR of the spoilt scan and of its clean twin, with the corrections and without."""
    case, row = make_case(seed, root), {"name": name_of(seed)}
    for twin, arguments in (("spoilt", case.spoilt), ("clean", case.clean)):
        result = calibrated(arguments)
        row[f"{twin}_db"] = snr_db(result.image, case)
        row[f"{twin}_corrections"] = sorted(result.artefacts)
        plain = result.apply(arguments["projections"], **_without(arguments), **UNCORRECTED)
        row[f"{twin}_uncorrected_db"] = snr_db(plain.image, case)
    return row


def _without(arguments):
    return {name: value for name, value in arguments.items() if name != "projections"}
