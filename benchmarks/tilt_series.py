"""3D calibration of head_mri's test volumes at 35 dB noise and 25 dB angle SNR.

python benchmarks/tilt_series.py DATA direct
python benchmarks/tilt_series.py DATA spline field --volumes 3
"""

import argparse
from pathlib import Path

import pandas as pd

from tomocal.calibration.consistency import ConsistencyMethod, Preset
from tomocal.calibration.direct import DirectMethod
from tomocal.datasets.modules import FolderDataModule
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise
from tomocal.experiments.trial import Trial
from tomocal.reconstructors import UnetReconstructor

SNRS = ["snr_baseline_db", "snr_db", "snr_oracle_db"]
ERRORS = ["angle_error_initial_deg", "angle_error_deg", "angle_error_beyond_rotation_deg"]


def targets(approach, means):
    baseline, calibrated, oracle = means[SNRS]
    before, after, beyond_rotation = means[ERRORS]
    if approach == "direct":
        return {
            "within 0.5 dB of the oracle": oracle - calibrated <= 0.5,
            "at most 0.1° beyond the common rotation": beyond_rotation <= 0.1,
        }
    return {"beats the baseline": calibrated > baseline, "cuts the tilt error": after < before}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds head_mri")
    parser.add_argument("approaches", nargs="+", choices=["spline", "field", "direct"])
    parser.add_argument("--volumes", type=int, default=15)
    parser.add_argument("--split", default="test")
    arguments = parser.parse_args()
    data = FolderDataModule(arguments.data / "head_mri", 64, dimensions=3, limit=arguments.volumes)
    unet = UnetReconstructor(Scanner(64, 60, 60).operator())
    for approach in arguments.approaches:
        method = DirectMethod() if approach == "direct" else ConsistencyMethod(Preset(approach))
        trial = Trial(method, unet, Noise(35, angle_snr=25))
        volumes = enumerate(data.dataset(arguments.split))
        table = pd.DataFrame(trial.run({index: volume}).rows[0] for index, volume in volumes)
        means = table[[*SNRS, *ERRORS, "seconds_per_scan"]].mean()
        print(f"{approach}, {len(table)} volumes\n{means.round(3).to_string()}")
        for target, is_met in targets(approach, means).items():
            print(f"  {target}: {'met' if is_met else 'MISSED'}")


if __name__ == "__main__":
    main()
