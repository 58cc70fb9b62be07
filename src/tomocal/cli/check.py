"""`tomocal check`: the device, whether its kernels are right, and their speed."""

from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from tomocal.cli.app import run_command
from tomocal.errors import InputError, TomocalError
from tomocal.geometry import checks

if TYPE_CHECKING:
    import torch


def main() -> None:
    run_command("check", check)


def check(config: DictConfig) -> None:
    size = 0 if config.size == 0 else checks.count("size", config.size)
    views = checks.count("views", config.views)
    if 0 < size < 8 or views < 2:
        raise InputError("Timing needs at least size=8 and views=2. size=0 times nothing.")

    import torch

    from tomocal.cli.devices import announce
    from tomocal.operators.devices import chosen_device, memory_bytes
    from tomocal.operators.kernels import kind_for

    device = chosen_device(str(config.device))
    kind = kind_for(torch.zeros(1, device=device))
    announce(device, config.device)
    print(f"Memory: {memory_bytes(device) / 2**30:.1f} GiB")
    print(f"torch {torch.__version__}, Numba {_version('numba')}, Triton {_version('triton')}")
    print(f"Kernels: {kind}\n")
    faults = list(_compare(kind, device))
    if size:
        print(f"\nSeconds for {size} x {size} x {size} voxels and {views} views")
        try:
            _time(size, views, device)
        except torch.OutOfMemoryError:
            faults.append(f"The device has too little free memory to time size={size}.")
    if faults:
        raise TomocalError(" ".join(dict.fromkeys(faults)))
    print("\nAll kernels are right.")


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _row(label: str, *cells: str) -> None:
    print(f"{label:<44}" + "".join(f"{cell:>13}" for cell in cells), flush=True)


def _compare(kind: str, device: "torch.device") -> Iterator[str]:
    """Prints a table, and gives what is wrong."""
    import torch

    from tomocal.operators.comparison import CASES, TOLERANCE, difference
    from tomocal.operators.kernels import kernels_of, triton_fault

    print(f"Largest difference, as a share of the largest value (at most {TOLERANCE:g})")
    _row("", "from torch", "from the CPU")
    for (part, name), case in CASES.items():
        fault = triton_fault(part, name, device) if kind == "triton" else None
        runs = (
            ("torch" if fault else kind, device),
            ("torch", device),
            ("numba", torch.device("cpu")),
        )
        own, *others = (case.run(getattr(kernels_of(one, part), name), on) for one, on in runs)
        apart = [difference(own, other) for other in others]
        _row(case.label, "failed" if fault else f"{apart[0]:.0e}", f"{apart[1]:.0e}")
        if fault:
            yield from (fault, "Plain torch stands in for each kernel that failed, and is slower.")
        if max(apart) > TOLERANCE:
            yield f"{case.label} is wrong on {device}. Do not trust results from this device."


def _time(size: int, views: int, device: "torch.device") -> None:
    import torch

    from tomocal.operators.speed import astra_seconds, own_jobs, phantom, seconds, timed_operators

    devices, notes = list(dict.fromkeys([device, torch.device("cpu")])), []
    _row("", *map(str, devices), "ASTRA")
    for name, operator in timed_operators(size, views).items():
        columns = [
            {job: seconds(run) for job, run in own_jobs(operator, phantom(operator, on)).items()}
            for on in devices
        ]
        try:
            columns.append(astra_seconds(operator, device))
        except Exception as error:  # ASTRA raises plain exceptions, and we do not depend on it.
            columns.append({})
            notes.append(f"ASTRA is not timed: {error}")
        for job in columns[0]:
            _row(f"{name}: {job}", *(f"{one[job]:.3g}" if job in one else "-" for one in columns))
    for note in dict.fromkeys(notes):
        print(note)
