"""Units of length, as files spell them."""

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10}
_SPELLINGS = {
    "m": ("metre", "meter"),
    "cm": ("centimetre", "centimeter"),
    "mm": ("millimetre", "millimeter"),
    "um": ("µm", "μm", "\\u00b5m", "micron", "micrometre", "micrometer"),
    "nm": ("nanometre", "nanometer"),
    "angstrom": ("å", "a", "ångström"),
}
LENGTH_UNITS = tuple(_METRES)


def length_unit(spelling: str | None) -> str | None:
    """One of LENGTH_UNITS, or None for anything else."""
    word = (spelling or "").strip().lower().removesuffix("s")
    return next((unit for unit, others in _SPELLINGS.items() if word in (unit, *others)), None)


def convert(length: float, unit: str, to: str) -> float:
    return length * (_METRES[unit] / _METRES[to])


def readable(length: float, unit: str) -> tuple[float, str]:
    """The same length in the largest of mm, um, nm and angstrom that makes it 0.1 or more."""
    fitting = (to for to in ("mm", "um", "nm") if convert(length, unit, to) >= 0.1)
    to = next(fitting, "angstrom")
    # Headers hold float32, whose noise would otherwise show in every export.
    return float(f"{convert(length, unit, to):.7g}"), to
