"""How much of a trouble is left in the default image."""

import numpy as np

import tomocal
from spoilt_scans.cases import kinds_of, make_case, name_of

UNCORRECTED = {"rings": "off", "hardening": "off", "phase": "off", "metal": "off", "zingers": False}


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
        result, settings = calibrated(arguments), arguments | UNCORRECTED
        if twin == "spoilt" and {"surround", "no_flat"} & set(kinds_of(seed)):
            settings["background"] = "per_view"
        plain = result.apply(settings.pop("projections"), **settings)
        row[f"{twin}_db"], row[f"{twin}_off_db"] = (
            snr_db(one.image, case) for one in (result, plain)
        )
        row[f"{twin}_corrections"], row[f"{twin}_verdict"] = list(result.artefacts), result.verdict
    return row
