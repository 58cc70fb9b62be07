"""Seeded cases, run side by side on one thread each and resumed from a log."""

import json
import os
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, is_dataclass
from itertools import count, islice
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean


def add_arguments(parser, scans, kinds):
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--scans", type=int, default=scans)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--kind", choices=kinds, metavar="NAME", help="skip seeds without it")
    parser.add_argument("--log", type=Path, help="JSON lines to append to and resume from")


def rows_of(run_case, cases, args, line):
    """A row for each seed, printed by `line` as it ends. `cases` is the generator's package."""
    wanted = (seed for seed in count(args.first) if args.kind in (None, *cases.kinds_of(seed)))
    names = {seed: cases.name_of(seed) for seed in islice(wanted, args.scans)}
    logged = _read_log(args.log)
    rows = [logged[name] for name in names.values() if name in logged]
    for row in rows:
        print(line(row))
    # Spawned workers read these as they load their libraries.
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(args.jobs, mp_context=get_context("spawn"))
    try:
        seeds = [seed for seed, name in names.items() if name not in logged]
        for done in as_completed([pool.submit(_timed, run_case, s, args.data) for s in seeds]):
            rows.append(done.result())
            print(line(rows[-1]), flush=True)
            if args.log:
                with args.log.open("a") as file:
                    file.write(json.dumps(rows[-1]) + "\n")
    finally:
        pool.shutdown(cancel_futures=True)
    return rows


def share(title, among, key, value, target=None):
    hits = sum(row[key] == value for row in among)
    text = f"{title}: {hits} of {len(among)}"
    if among:
        text += f" ({hits / len(among):.1%})"
        if target is not None:
            met = hits <= target * len(among)
            text += f"; target at most {target:.0%}: {'met' if met else 'MISSED'}"
    print(text)


def print_coverage(rows):
    covered = defaultdict(list)
    for row in rows:
        for name, deviations in row["deviations"].items():
            covered[name].append(fmean(abs(one) < 1.96 for one in deviations))
    covered["all unknowns"] = [one for shares in covered.values() for one in shares]
    for name, shares in covered.items():
        if shares:
            print(f"95% intervals of {name} cover {fmean(shares):.0%} in {len(shares)} cases")


def _timed(run_case, seed, data):
    start, row = time.perf_counter(), run_case(seed, data)
    row = asdict(row) if is_dataclass(row) else row
    return row | {"seed": seed, "seconds": time.perf_counter() - start}


def _read_log(path):
    """The logged rows by name, without a last line that an interruption cut short."""
    if path is None or not path.exists():
        return {}
    text = path.read_bytes()
    whole = text[: text.rfind(b"\n") + 1]
    rows = {row["name"]: row for row in map(json.loads, whole.splitlines())}
    if rows and whole != text:
        os.truncate(path, len(whole))
    return rows
