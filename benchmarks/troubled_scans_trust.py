"""How far the verdict can be trusted, on the seeded scans of tests/troubled_scans.

python benchmarks/troubled_scans_trust.py DATA --log trust.jsonl
python benchmarks/troubled_scans_trust.py DATA --kind tube --scans 20

Scans already in the log are not run again, so start a new one when the solver changes.
"""

import argparse
import json
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from itertools import count, islice
from multiprocessing import get_context
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from troubled_scans import KINDS, OUTCOMES, kinds_of, name_of, run_case


def timed(seed, data):
    start = time.perf_counter()
    return asdict(run_case(seed, data)) | {"seed": seed, "seconds": time.perf_counter() - start}


def run(seeds, data, jobs):
    """Yield each scan's row as it ends."""
    # Spawned workers read these as they load their libraries.
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(jobs, mp_context=get_context("spawn"))
    try:
        for future in as_completed([pool.submit(timed, seed, data) for seed in seeds]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_log(path):
    """The logged rows by name, without a last line that an interruption cut short."""
    if path is None or not path.exists():
        return {}
    text = path.read_bytes()
    whole = text[: text.rfind(b"\n") + 1]
    rows = {row["name"]: row for row in map(json.loads, whole.splitlines())}
    if rows and whole != text:
        os.truncate(path, len(whole))
    return rows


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
    def share(title, among, key, value, target=None):
        hits = sum(row[key] == value for row in among)
        text = f"{title}: {hits} of {len(among)}"
        if among:
            text += f" ({hits / len(among):.1%})"
            if target is not None:
                met = hits <= target * len(among)
                text += f"; target at most {target:.0%}: {'met' if met else 'MISSED'}"
        print(text)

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
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--scans", type=int, default=240)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--kind", choices=KINDS, metavar="NAME", help="skip seeds without it")
    parser.add_argument("--log", type=Path, help="JSON lines to append to and resume from")
    args = parser.parse_args()

    wanted = (seed for seed in count(args.first) if args.kind in (None, *kinds_of(seed)))
    seeds, logged = list(islice(wanted, args.scans)), read_log(args.log)
    rows = [logged[name_of(seed)] for seed in seeds if name_of(seed) in logged]
    for row in rows:
        print(line(row))
    for row in run([seed for seed in seeds if name_of(seed) not in logged], args.data, args.jobs):
        rows.append(row)
        print(line(row), flush=True)
        if args.log:
            with args.log.open("a") as file:
                file.write(json.dumps(row) + "\n")
    print_table(rows)
    print_totals(rows)


if __name__ == "__main__":
    main()
