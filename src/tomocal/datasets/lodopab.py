"""LoDoPaB-CT's ground-truth files."""

from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError


class LodopabImages:
    """The slices in `ground_truth_{split}_NNN.hdf5` under `root`, read one at a time."""

    def __init__(self, root: Path, split: str) -> None:
        pattern = f"ground_truth_{split}_[0-9][0-9][0-9].hdf5"
        self.files = sorted(root.rglob(pattern), key=lambda path: path.name)
        if not self.files:
            raise InputError(
                f"{root} holds no ground_truth_{split}_NNN.hdf5. Unzip ground_truth_{split}.zip "
                "from https://zenodo.org/records/3384092 there, or change data.root."
            )
        for number, path in enumerate(self.files):
            expected = f"ground_truth_{split}_{number:03d}.hdf5"
            if path.name != expected:
                raise InputError(
                    f"Expected {expected} under {root} but found {path}: a file is missing or "
                    f"is there twice. Unzip ground_truth_{split}.zip into an empty folder."
                )
        self.starts = [0, *accumulate(_count_slices(path) for path in self.files)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, index: int) -> NDArray[np.float32]:
        path, position = self._locate(index)
        try:
            # Opened for each read, because an HDF5 handle does not survive a worker's fork.
            with h5py.File(path, "r") as file:
                return np.asarray(file["data"][position], dtype=np.float32)
        except OSError as error:
            raise _damaged(path, error) from error

    def name(self, index: int) -> str:
        path, position = self._locate(index)
        return f"{path.name}:{position}"

    def _locate(self, index: int) -> tuple[Path, int]:
        number = bisect_right(self.starts, index) - 1
        return self.files[number], index - self.starts[number]


def _count_slices(path: Path) -> int:
    try:
        with h5py.File(path, "r") as file:
            shape: tuple[int, ...] = getattr(file.get("data"), "shape", ())
    except OSError as error:
        raise _damaged(path, error) from error
    if len(shape) != 3:
        raise _damaged(path, "it has no stack of images named 'data'")
    return int(shape[0])


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"Cannot read {path}: {cause}. Download or unzip it again.")
