"""Image and geometry errors of the consistency method: 128² slices, 90 views, 35 dB noise.

python benchmarks/consistency_quality.py DATA_ROOT [PART ...] [--split test] [--limit 25]

Another scanner needs a Unet of its own: --size 48 --views 34 --weights FILE
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tomocal.calibration.consistency import ConsistencyMethod
from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.images import ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.datasets.simulation import Noise
from tomocal.experiments.trial import Trial
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import UnetReconstructor

SCORES = ["snr_baseline_db", "snr_db", "snr_oracle_db", "angle_error_initial_deg"]
SCORES += ["angle_error_deg", "detector_error_initial", "detector_error", "steps"]


@dataclass
class Case:
    label: str
    method: object
    noise: Noise
    shared: int = 1
    disc: bool = False


@dataclass
class AfterDirect:
    """The consistency method, started from the direct method's geometry."""

    method: ConsistencyMethod

    def calibrate(self, *scan, estimate, observer):
        start = DirectMethod().calibrate(*scan, estimate=estimate).geometry
        return self.method.calibrate(*scan, estimate=estimate, observer=observer, start=start)


def parts():
    def tuned(name, *noises):
        return [Case(name, ConsistencyMethod(name), noise) for noise in noises]

    mild, strong = Noise(35, angle_snr=35), Noise(35, angle_snr=25)
    detector = Noise(35, detector_snr=35), Noise(35, angle_snr=35, detector_snr=35)
    spline = ConsistencyMethod()
    return {
        "spline": tuned("spline", mild, strong),
        "field": tuned("field", mild, strong),
        "detector": tuned("spline", *detector) + tuned("field", *detector),
        "calibrated": [Case("spline", spline, Noise(35))],
        "paper": [Case(name, ConsistencyMethod(name), mild) for name in ("spline", "spline_paper")],
        "field_paper": [Case("field_paper", ConsistencyMethod("field_paper"), mild)],
        "refit": [
            Case(f"refit={refit}", ConsistencyMethod(refit=refit), mild) for refit in (True, False)
        ],
        "shared": [Case(f"{n} at once, discs", spline, mild, n, disc=True) for n in (1, 8)],
        "direct": [
            Case("direct", DirectMethod(), mild),
            Case("direct, then spline", AfterDirect(spline), mild),
        ],
    }


def main():
    cases = parts()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="a folder in LoDoPaB-CT's layout")
    parser.add_argument("parts", nargs="*", default=["spline", "field"], help=", ".join(cases))
    parser.add_argument("--split", default="test")
    parser.add_argument("--limit", type=int, default=25)
    parser.add_argument("--first", type=int, default=0, help="the index of the first slice")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--views", type=int, default=90)
    parser.add_argument("--weights", type=Path)
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.parts) - set(cases):
        parser.error(f"no such part: {', '.join(unknown)}")

    images = ResizedImages(LodopabImages(arguments.root, arguments.split), arguments.size)
    indices = range(len(images))[arguments.first :][: arguments.limit]
    operator = NativeOperator(*half_turn_scan(arguments.size, arguments.views))
    unet = UnetReconstructor(operator, weights=arguments.weights)
    for case in (case for part in arguments.parts for case in cases[part]):
        trial = Trial(case.method, unet, case.noise, disc=case.disc)
        groups = [indices[at : at + case.shared] for at in range(0, len(indices), case.shared)]
        rows = [row for group in groups for row in trial.run({i: images[i] for i in group}).rows]
        table = pd.DataFrame(rows)
        gains = table["snr_db"] - table["snr_baseline_db"]
        print(
            f"{case.label}, angle SNR {case.noise.angle_snr}, detector SNR "
            f"{case.noise.detector_snr}, {len(rows)} slices: gain {gains.mean():+.2f} dB "
            f"± {gains.sem():.2f} (least {gains.min():+.2f});",
            ", ".join(f"{n} {table[n].mean():.4g} ± {table[n].sem():.2g}" for n in SCORES),
            flush=True,
        )


if __name__ == "__main__":
    main()
