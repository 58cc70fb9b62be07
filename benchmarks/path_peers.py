"""Helices and other paths beside mbirtorch and RTK.

python benchmarks/path_peers.py DATA [mbirtorch] [rtk] [--first SEED]

RTK needs the extra `rtk`.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import timed

import tomocal
from tomocal.geometry.vectors import fully_seen
from tomocal.results import Result
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from troubled_cones import objects
from troubled_paths import make_case, name_of
from troubled_paths.cases import scanned
from troubled_paths.gantry import Gantry
from troubled_paths.scoring import calibrated, placed, snr_db, truth_on

SHAPE, SOURCE, VIEWS_IN_A_TURN, TURNS = (32, 64), 160.0, 64, 3
BEAM = {"source_origin": SOURCE, "source_detector": 2 * SOURCE, "pixel_size": 2}


def beside_mbirtorch(data, first):
    """It gets the true geometry, and we a rise 10% off and an axis 1.5 px off."""
    import mbirtorch

    angles = np.arange(TURNS * VIEWS_IN_A_TURN) * 360 / VIEWS_IN_A_TURN
    for seed, rise in enumerate((16.0, 24.0, 32.0), first):
        rng, heights = np.random.default_rng(seed), -rise * (angles - angles.mean()) / 360
        true = Gantry.of(SHAPE, SOURCE, angles, heights, across=1.5)
        stated = {"angles": angles, "beam": "helical", "rise": 1.1 * rise, **BEAM}
        case = scanned(rng, *objects.core(rng, data, 24, length=150), true, stated, {})
        result, fit_seconds = timed(lambda: calibrated(case))  # noqa: B023

        def ours():
            scan = scan_from_arrays(case.values, **stated)  # noqa: B023
            return Result.from_fit(scan, apply_geometry(scan, result.geometry)).image  # noqa: B023

        image, seconds = timed(ours)
        voxels = placed(case, result)[0]
        truth = truth_on(case.volume, case.voxel, case.points, image.shape, voxels)
        low, high = fully_seen(result.geometry)
        reach = (high - low) // 2 - 2

        model = mbirtorch.ConeBeamModel(
            case.values.shape, np.deg2rad(angles), SOURCE, SOURCE, heights, compile_mode="off"
        )
        model.set_params(verbose=0, det_channel_offset=1.5, axial_pad_fraction=1.0)
        model.auto_set_recon_geometry()
        other, other_seconds = timed(lambda: model.recon(case.values, logfile_path=None)[0])  # noqa: B023
        other = np.moveaxis(np.asarray(other), 2, 0)[:, ::-1]
        places = case.points[:, ::-1] + (np.array(other.shape) - 1) / 2
        other_truth = truth_on(case.volume, case.voxel, case.points, other.shape, places)
        theirs = middle_db(other, other_truth, reach)
        print(
            f"rise {rise:g} px: ours {middle_db(image, truth, reach):.1f} dB in {seconds:.1f} s, "
            f"after a fit of {fit_seconds:.0f} s; mbirtorch {theirs:.1f} dB in "
            f"{other_seconds:.1f} s. Ours takes {seconds / other_seconds:.2f} of its time.",
            flush=True,
        )


def middle_db(image, truth, reach):
    """Within `reach` slices of the middle, and inside the field of view."""
    slices, size, _ = image.shape
    inside = np.hypot(*np.indices((size, size)) - (size - 1) / 2) < size / 2 - 2
    middle = slice(slices // 2 - reach, slices // 2 + reach)
    return snr_db(image[middle][:, inside], truth[middle][:, inside])


def through_rtk(data, first):
    """RTK writes the nominal file, and reconstructs by SART from that, ours and the true one."""
    import rtk_peer

    for seed in range(first, first + 3):
        case = make_case(seed, data)
        with tempfile.TemporaryDirectory() as work:
            files = {name: Path(work, f"{name}.xml") for name in ("nominal", "true")}
            rtk_peer.write_geometry(case.true.vectors, files["true"])
            rtk_peer.write_geometry(case.nominal.vectors, files["nominal"])
            result = tomocal.calibrate(case.values, vectors=files["nominal"], pixel_size=2)
            files["ours"] = result.save(Path(work, "out")) / "rtk_geometry.xml"
            shape, heights = result.voxels.shape, result.slice_heights
            origin = np.array([heights[0], *[(1 - shape[1]) / 2] * 2])
            scores = []
            for name, path in files.items():
                image = rtk_peer.sart(case.values, 2, path, shape, origin[0])
                voxels = (
                    placed(case, result)[0] if name == "ours" else case.points[:, ::-1] - origin
                )
                truth = truth_on(case.volume, case.voxel, case.points, shape, voxels)
                scores.append(f"{name} {middle_db(image, truth, shape[0] // 2 - 18):.1f} dB")
        print(f"{name_of(seed)}: {', '.join(scores)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["mbirtorch", "rtk"])
    parser.add_argument("--first", type=int, default=2001)
    args = parser.parse_args()
    for part in args.parts:
        {"mbirtorch": beside_mbirtorch, "rtk": through_rtk}[part](args.data, args.first)
