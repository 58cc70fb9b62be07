"""Failures and warnings whose message is written for the user."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice


class TomocalError(Exception):
    """A failure that commands print without a traceback."""


class InputError(TomocalError, ValueError):
    """A file, array or setting that cannot be used. The message names the cause and the remedy."""


class DivergenceError(TomocalError, RuntimeError):
    """An optimisation whose loss stopped being finite or ran away."""


class Terminated(SystemExit):
    """SIGTERM has asked the process to end."""

    def __init__(self) -> None:
        super().__init__(143)


class TomocalWarning(UserWarning):
    """Something that makes a result less trustworthy."""


def listed(noun: str, indices: Collection[object]) -> str:
    """
    >>> listed("view", [3, 8])
    'views 3, 8'
    """
    shown = ", ".join(map(str, islice(indices, 10)))
    return f"{noun}{'s' * (len(indices) > 1)} {shown}{', …' * (len(indices) > 10)}"


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Parsers raise anything from struct.error to KeyError on a damaged file."""
    try:
        yield
    except TomocalError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {name}: permission denied. Check its access.") from error
    except MemoryError as error:
        raise InputError(
            f"Memory ran out while reading {name}. Allow more, or check the sizes in its header."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {name}: {cause}. It may be truncated or damaged; copy or export it again."
        ) from error
