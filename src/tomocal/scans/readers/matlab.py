"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from tomocal.scans import limits
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.catalogue import Catalogue
from tomocal.scans.readers.named import scan_from_catalogue
from tomocal.scans.settings import ScanSettings

_ITEM_BYTES = {"single": 4, "int32": 4, "uint32": 4, "int16": 2, "uint16": 2, "int8": 1, "uint8": 1}


def read_matlab(path: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    limits.check_loadable(str(path), path.stat().st_size)
    variables = scipy.io.whosmat(path)
    claimed = sum(math.prod(shape) * _ITEM_BYTES.get(kind, 8) for _, shape, kind in variables)
    limits.check_loadable(str(path), claimed)
    catalogue = Catalogue(path)
    _collect(scipy.io.loadmat(path, simplify_cells=True), "", catalogue)
    return scan_from_catalogue(catalogue, "MATLAB", settings, is_scan)


def _collect(struct: dict[str, Any], prefix: str, catalogue: Catalogue) -> None:
    for name, value in struct.items():
        if isinstance(value, dict):
            _collect(value, f"{prefix}{name}/", catalogue)
        elif isinstance(value, str):
            catalogue.texts[prefix + name] = value
        elif isinstance(value, np.ndarray | int | float):
            catalogue.arrays[prefix + name] = np.asarray(value)
