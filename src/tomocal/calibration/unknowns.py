"""The names of the parts of a geometry that can be estimated."""

from collections.abc import Collection

from tomocal.errors import InputError

UNKNOWNS = ("centre", "angles", "shifts", "tilt", "detector", "pose", "distance", "lean")


def check_unknowns(
    estimate: Collection[str], supported: Collection[str] = UNKNOWNS
) -> frozenset[str]:
    """`estimate` as a set, or an error that lists the `supported` names."""
    names = [estimate] if isinstance(estimate, str) else list(estimate)
    for name in names:
        if name not in supported:
            raise InputError(f"Cannot estimate {name!r}. Choose from: {', '.join(supported)}.")
    return frozenset(names)
