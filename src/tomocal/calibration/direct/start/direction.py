"""Which way the object turns. A cone or a lean shows it, and no file's sign can be relied on."""

from dataclasses import replace

from tomocal.calibration.direct.model.extent import covering_volume
from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.noise import NoiseLaw, noise_level, weighted_rms
from tomocal.calibration.direct.model.parameters import Parameters
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import pyramid
from tomocal.calibration.direct.start.guesses import starting_tables
from tomocal.calibration.direct.start.trials import cost, trial
from tomocal.geometry import ScanGeometry

_TRIED = ["centre", "tilt", "shift_u", "shift_v", "roll", "gain", "background_0", "background_1"]
_STEPS = 4


def lead_of_reversal(data: Measurements, nominal: ScanGeometry, settings: DirectSettings) -> float:
    """By how much the cost of a trial falls if the angles are negated."""
    data = replace(data, values=data.values / (weighted_rms(data.values, data.weights) or 1.0))
    guessing = Parameters(nominal, ("centre", "shift_u", "shift_v"))
    start = guessing.geometry(starting_tables(data, guessing)[0])
    noise = noise_level(data.values, data.weights)
    levels = pyramid(data, covering_volume(data, start), noise, NoiseLaw())
    level = levels[min(1, len(levels) - 1)]
    given, negated = (
        cost(
            trial(
                level, replace(start, angles_deg=sign * start.angles_deg), _TRIED, settings, _STEPS
            )
        )
        for sign in (1, -1)
    )
    return given - negated
