"""Pictures whose grey window the reader can change, with the values that this takes."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from tomocal.reporting.pictures import Values, Window, shrunk

_STEPS_IN_WINDOW = 1024


def viewer(stacks: Mapping[str, Values], window: Window) -> dict[str, Any]:
    """For viewers.js. Each stack is (plane, y, x), under the id of the picture that shows it."""
    small = {name: np.stack([*map(shrunk, stack)]) for name, stack in stacks.items()}
    least = min(window[0], *(float(stack.min()) for stack in small.values()))
    most = max(window[1], *(float(stack.max()) for stack in small.values()))
    step = max((most - least) / (2**16 - 1), (window[1] - window[0]) / _STEPS_IN_WINDOW)
    packed = {name: _packed(np.rint((stack - least) / step)) for name, stack in small.items()}
    return {"window": window, "range": (least, most), "step": step, "stacks": packed}


def _packed(levels: Values) -> dict[str, Any]:
    """The differences of neighbours, low bytes first, deflate best."""
    differences = np.diff(levels.astype("<u2").ravel(), prepend=np.uint16(0))
    content = zlib.compress(differences.view("u1").reshape(-1, 2).T.tobytes(), 3)
    return {"shape": levels.shape, "bytes": base64.b64encode(content).decode("ascii")}
