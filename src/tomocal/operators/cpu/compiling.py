"""Numba's compiler, with its cache wherever one can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # A read-only install, and no home to write to.
            return njit(**options)(function)

    return compile_


# For short loops that allocate nothing: counting references to their arrays would take a fifth.
compiled_leaf = compiled(fastmath=True, error_model="numpy", _nrt=False)
