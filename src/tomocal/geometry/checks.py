"""Checks of the values that users give."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomocal.errors import InputError


def count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")
    return value


def seed(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise InputError(f"{name} must be a whole number of at least 0, not {value!r}.")
    return value


def plain(value: Any) -> Any:
    """A tensor's numbers, from whichever device."""
    return value.tolist() if hasattr(value, "detach") else value


def finite(name: str, value: object) -> float:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number


def frozen_vector(name: str, values: ArrayLike, length: int | None = None) -> NDArray[np.float64]:
    """A read-only float64 copy. With a `length`, a scalar is repeated to it."""
    try:
        vector = np.array(plain(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if vector.ndim == 0 and length is not None:
        vector = np.full(length, vector)
    if vector.ndim != 1 or vector.size == 0 or length not in (None, vector.size):
        wanted = "one or more" if length is None else length
        raise InputError(f"{name} must be a list of {wanted} numbers, not of shape {vector.shape}.")
    if not np.isfinite(vector).all():
        index = int(np.argmin(np.isfinite(vector)))
        raise InputError(f"{name}[{index}] is {vector[index]}; every value must be finite.")
    vector.setflags(write=False)
    return vector


def indices(name: str, value: Any) -> tuple[int, ...]:
    values = list(value) if np.iterable(value) else [value]
    if not all(isinstance(v, Integral) and not isinstance(v, bool) and int(v) >= 0 for v in values):
        raise InputError(f"{name} must be whole numbers counted from 0, not {value!r}.")
    return tuple(int(v) for v in values)
