"""A folder of DICOM or NIfTI files as a collection of slices or volumes."""

import hashlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.datasets.images import SPLITS
from tomocal.datasets.stacks import NiftiStack, Stack, dicom_stacks, is_nifti
from tomocal.errors import InputError

_HELD_OUT_SHARE = 0.1


class StackImages:
    """Every slice of `stacks` (2 dimensions), or each stack as a volume (3)."""

    def __init__(self, stacks: Sequence[Stack], dimensions: int) -> None:
        self.by_slice = dimensions == 2
        self.stacks = [stack for stack in stacks if self.by_slice or stack.depth > 1]
        if not self.stacks:
            raise InputError(
                f"{stacks[0].name} and the files beside it are single slices, and a tilt series "
                "needs volumes. Use operator=parallel, or other data."
            )
        self.starts = [0, *accumulate(s.depth if self.by_slice else 1 for s in self.stacks)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, index: int) -> NDArray[np.float32]:
        stack, position = self._locate(index)
        return stack.read(slice(position, position + 1))[0] if self.by_slice else stack.read()

    def name(self, index: int) -> str:
        stack, position = self._locate(index)
        return f"{stack.name}:{position}" if self.by_slice and stack.depth > 1 else stack.name

    def _locate(self, index: int) -> tuple[Stack, int]:
        number = bisect_right(self.starts, index) - 1
        return self.stacks[number], index - self.starts[number]


def folder_stacks(root: Path, split: str) -> list[Stack]:
    """The stacks of `split`: those in its subfolder, or else a share of the patients."""
    if not any((root / name).is_dir() for name in SPLITS):
        return split_by_patient(_stacks_under(root), split, root)
    if not (root / split).is_dir():
        raise InputError(f"{root} is split into folders but has no {split}/. Add that folder.")
    return _stacks_under(root / split)


def split_by_patient(stacks: Sequence[Stack], split: str, root: Path) -> list[Stack]:
    """A tenth of the patients each for test and validation, the same on every machine.

    Fewer than three patients cannot be split, and all serve as test data.
    """
    patients = sorted({stack.patient for stack in stacks}, key=_digest)
    if len(patients) < len(SPLITS):
        if split == "test":
            return list(stacks)
        raise InputError(
            f"{root} holds {len(patients)} patient(s), too few to split three ways. Add more, "
            "or sort the files into train/, validation/ and test/ and use data=images."
        )
    held = max(1, round(_HELD_OUT_SHARE * len(patients)))
    shares = {"test": slice(held), "validation": slice(held, 2 * held)}
    chosen = set(patients[shares.get(split, slice(2 * held, None))])
    return [stack for stack in stacks if stack.patient in chosen]


def visible_files(root: Path) -> Iterator[Path]:
    """Files at any depth in a fixed order, without hidden ones such as macOS's `._*`."""
    for path in sorted(root.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            if not root.resolve().is_relative_to(path.resolve()):  # A link may point back up.
                yield from visible_files(path)
        else:
            yield path


def _stacks_under(folder: Path) -> list[Stack]:
    files = list(visible_files(folder))
    names = {path: path.relative_to(folder).as_posix() for path in files if is_nifti(path)}
    stacks: list[Stack] = [NiftiStack(path, name, patient=name) for path, name in names.items()]
    stacks += dicom_stacks([path for path in files if path not in names], folder)
    if not stacks:
        raise InputError(f"{folder} holds no DICOM or NIfTI images. Check data.root.")
    return stacks


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
