"""Failures and warnings whose message is written for the user."""


class TomocalError(Exception):
    """A failure that commands print without a traceback."""


class InputError(TomocalError, ValueError):
    """A file, array or setting that cannot be used. The message names the cause and the remedy."""


class DivergenceError(TomocalError, RuntimeError):
    """An optimisation whose loss stopped being finite or ran away."""


class TomocalWarning(UserWarning):
    """Something that makes a result less trustworthy."""
