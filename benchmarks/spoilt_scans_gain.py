"""What the corrections gain on scans with artefacts, and what they cost the same scans without.

python benchmarks/spoilt_scans_gain.py DATA [--first SEED] [--scans N] [--kind NAME] [--log FILE]
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import seeded_runs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import spoilt_scans

_HARM_DB = 0.2


def line(row):
    twins = (
        f"{twin} {row[f'{twin}_off_db']:5.1f} to {row[f'{twin}_db']:5.1f} dB "
        f"{'+'.join(row[f'{twin}_corrections']) or '-':24}"
        for twin in ("spoilt", "clean")
    )
    return f"{row['name']:44} {' '.join(twins)}"


def table(rows, group):
    groups = defaultdict(list)
    for row in rows:
        groups[group(row)].append([row[key] for key in ("spoilt_off_db", "spoilt_db", "clean_db")])
    for name, figures in sorted(groups.items()):
        off, on, clean = np.transpose(figures)
        print(
            f"{name:24} {len(on):3} scans: {off.mean():5.1f} dB uncorrected, {on.mean():5.1f} by "
            f"default, {clean.mean():5.1f} clean; least gain {(on - off).min():+.1f}"
        )


def kind_of(row):
    return spoilt_scans.KINDS[row["seed"] % len(spoilt_scans.KINDS)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    seeded_runs.add_arguments(parser, 100, spoilt_scans.KINDS[:-1])
    found = seeded_runs.rows_of(spoilt_scans.run_case, spoilt_scans, parser.parse_args(), line)
    table(found, kind_of)
    table(found, lambda row: row["name"].split(":")[1])
    for one in found:
        one["is_corrected"] = bool(one["clean_corrections"])
        one["is_harmed"] = one["clean_db"] < one["clean_off_db"] - _HARM_DB
    seeded_runs.share("Clean scans that get a correction", found, "is_corrected", True, 0.05)
    seeded_runs.share(f"Clean scans that lose over {_HARM_DB} dB", found, "is_harmed", True, 0)
