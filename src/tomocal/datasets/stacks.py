"""NIfTI files and DICOM series as stacks of slices, with values between 0 and 1."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import nibabel
import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.misc import is_dicom
from pydicom.pixels import apply_modality_lut, pixel_array

from tomocal.errors import InputError, reading

# Only CT, whose air is −1000 HU, has values this low; NIfTI does not name its modality.
_BELOW_ANY_MRI = -500.0
_ALL = slice(None)


class Stack(Protocol):
    name: str
    patient: str

    @property
    def depth(self) -> int: ...

    def read(self, slices: slice = _ALL) -> NDArray[np.float32]:
        """(slice, row, column)."""
        ...


def attenuation(hounsfield: NDArray) -> NDArray[np.float32]:
    """Hounsfield units on LoDoPaB-CT's scale."""
    return np.clip((20 + 0.01998 * hounsfield) / 81.35858, 0, 1).astype(np.float32)


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


class NiftiStack:
    """Slices along a NIfTI file's third axis; `channel` picks along the fourth."""

    def __init__(self, path: Path, name: str, patient: str, channel: int | None = None) -> None:
        self.path, self.name, self.patient, self.channel = path, name, patient, channel

    @cached_property
    def depth(self) -> int:
        with reading(self.path):
            return int((*self._array().shape, 1)[2])

    def read(self, slices: slice = _ALL) -> NDArray[np.float32]:
        values = self._values(slices)
        if slices == _ALL:  # Spares a second pass over the file.
            self._range = float(values.min()), float(values.max())
        lowest, highest = self._range
        return attenuation(values) if lowest < _BELOW_ANY_MRI else values / (abs(highest) or 1.0)

    @cached_property
    def _range(self) -> tuple[float, float]:
        values = self._values(_ALL)
        return float(values.min()), float(values.max())

    def _array(self) -> Any:
        image: Any = nibabel.load(self.path)
        return image.dataobj

    def _values(self, slices: slice) -> NDArray[np.float32]:
        with reading(self.path):
            array = self._array()
            if self.channel is None and np.prod(array.shape[3:]) > 1:
                raise InputError(
                    f"{self.path} has shape {array.shape}, several volumes in one file. Save "
                    "each on its own, or use data=brats for the Decathlon's files."
                )
            if array.ndim == 2:
                return np.asarray(array, np.float32).T[None]
            rest = [self.channel] if self.channel is not None else [0] * (array.ndim - 3)
            return np.asarray(array[(_ALL, _ALL, slices, *rest)], np.float32).T


class DicomStack:
    """The frames of one series, in order along the slices' normal."""

    def __init__(self, headers: dict[Path, pydicom.Dataset], root: Path) -> None:
        self.headers = headers
        paths = sorted(headers, key=lambda path: _position(headers[path]))
        self.frames = [
            (path, frame)
            for path in paths
            for frame in range(int(headers[path].get("NumberOfFrames") or 1))
        ]
        self.name = paths[0].relative_to(root).as_posix()
        self.patient = str(headers[paths[0]].get("PatientID") or Path(self.name).parent)

    @property
    def depth(self) -> int:
        return len(self.frames)

    def read(self, slices: slice = _ALL) -> NDArray[np.float32]:
        values = np.stack([self._frame(*where) for where in self.frames[slices]])
        if self.headers[self.frames[0][0]].get("Modality") == "CT":
            return attenuation(values)
        return values / (float(np.abs(values).max()) or 1.0)

    def _frame(self, path: Path, frame: int) -> NDArray[np.float32]:
        with reading(path):
            scaling = _scaling(self.headers[path], frame)
            return apply_modality_lut(pixel_array(path, index=frame), scaling).astype(np.float32)


def dicom_stacks(files: Sequence[Path], root: Path) -> list[DicomStack]:
    """The grey-scale image series among `files`; other files are passed over."""
    series: dict[tuple, dict[Path, pydicom.Dataset]] = defaultdict(dict)
    for path in files:
        with reading(path):
            if path.suffix.lower() != ".dcm" and not is_dicom(path):
                continue
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" in header and header.get("SamplesPerPixel", 1) == 1:
                key = (header.get("SeriesInstanceUID", path), header.Rows, header.Columns)
                series[key][path] = header
    return [DicomStack(headers, root) for headers in series.values()]


def _position(header: pydicom.Dataset) -> float:
    position, axes = header.get("ImagePositionPatient"), header.get("ImageOrientationPatient")
    if position and axes:
        return float(np.cross(axes[:3], axes[3:]) @ np.array(position, float))
    return float(header.get("InstanceNumber") or 0)


def _scaling(header: pydicom.Dataset, frame: int) -> pydicom.Dataset:
    """Where the rescale slope and intercept are: enhanced files keep them in a group."""
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]
    found = (item for group in groups for item in group.get("PixelValueTransformationSequence", []))
    return next(found, header)
