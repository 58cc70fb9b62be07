"""How far the verdict can be trusted, on the seeded scans of tests/troubled_scans.

python benchmarks/troubled_scans_trust.py DATA --log trust.jsonl
python benchmarks/troubled_scans_trust.py DATA --kind tube --scans 20

Scans already in the log are not run again, so start a new one when the solver changes.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from seeded_runs import add_arguments, rows_of, share

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import troubled_scans
from troubled_scans import KINDS, OUTCOMES, run_case


def line(row):
    stated = {name: f" ± {deviation:.2f}" for name, deviation in row["deviations"].items()}
    figures = [
        f"{name} {error:.2f}{stated.get(name, '')}"
        for name, error in row["errors"].items()
        if error or name in stated
    ]
    excused = row["outcome"] == "declined" and row["may_decline"]
    return (
        f"{' ' if excused or row['outcome'] == 'right' else '!'} {row['name']:52} "
        f"{row['verdict'] or '-':10} {row['cause'] or '-':18} {row['outcome']:13} "
        f"{', '.join(figures) or row['message'][:80]}  {row['seconds']:.1f} s"
    )


def print_table(rows):
    """A mixture counts under each of its kinds."""
    groups = {kind: [row for row in rows if kind in row["kinds"]] for kind in KINDS}
    groups["one kind"] = [row for row in rows if len(row["kinds"]) == 1]
    groups["mixtures"] = [row for row in rows if len(row["kinds"]) > 1]
    groups["all"] = rows
    headings = ("scans", *OUTCOMES, "true cause", "mean seconds")
    print(f"\n{'':24}" + "".join(f"{heading:>14}" for heading in headings))
    for name, group in groups.items():
        if group:
            outcomes = Counter(row["outcome"] for row in group)
            cells = [len(group), *(outcomes[outcome] for outcome in OUTCOMES)]
            cells.append(sum(bool(row["true_cause"]) for row in group))
            cells.append(f"{sum(row['seconds'] for row in group) / len(group):.1f}")
            print(f"{name:24}" + "".join(f"{cell:>14}" for cell in cells))


def print_totals(rows):
    trusted = [row for row in rows if row["verdict"] in ("improved", "unchanged")]
    solvable = [row for row in rows if not row["may_decline"]]
    excused = [row for row in rows if row["may_decline"] and row["outcome"] == "declined"]
    print()
    share("Wrong under improved or unchanged", trusted, "outcome", "wrong", 0.01)
    share("Solvable but declined", solvable, "outcome", "declined", 0.05)
    share("Overconfident under improved or unchanged", trusted, "outcome", "overconfident")
    share("Allowed declines with a true cause", excused, "true_cause", True)
    share("Crashed", rows, "verdict", "crashed")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder with chest_ct and head_mri")
    add_arguments(parser, 240, KINDS)
    rows = rows_of(run_case, troubled_scans, parser.parse_args(), line)
    print_table(rows)
    print_totals(rows)


if __name__ == "__main__":
    main()
