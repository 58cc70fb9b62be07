"""Picking Unet weights by geometry and noise level."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from tomocal.errors import InputError, TomocalWarning
from tomocal.operators import Operator
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.storage import read_info
from tomocal.runs import named_weight_folders

SHIPPED = Path(__file__).parent / "weights"
Folders = Iterable[str | Path] | str | Path


def find_weights(
    operator: Operator, measurement_snr: float | None = None, folders: Folders = ()
) -> Path | None:
    """The best weights that fit, or None.

    The first place with a fit wins: `folders`, those in TOMOCAL_WEIGHTS, then the package. In
    it the narrowest noise range wins (the widest, if the SNR is unknown), then the newest file.
    """
    given = [folders] if isinstance(folders, str | Path) else list(folders)
    preference = -1 if measurement_snr is None else 1
    for folder in (*given, *named_weight_folders(), SHIPPED):
        fits = [
            (preference * (scope.highest_snr - scope.lowest_snr), -path.stat().st_mtime, path)
            for path, scope in _scopes_in(Path(folder).expanduser())
            if not scope.mismatches(operator, measurement_snr)
        ]
        if fits:
            return min(fits)[-1]
    return None


def require_weights(
    operator: Operator, measurement_snr: float | None = None, folders: Folders = ()
) -> Path:
    """Like `find_weights`, but a miss raises an error with the command that trains the Unet."""
    cause = ""
    try:
        if found := find_weights(operator, measurement_snr, folders):
            return found
    except InputError as error:
        cause = str(error)
    scope = Scope.of(operator, 0, 0)
    settings = "data=lodopab data.root=DIR"
    if scope.dimensions == 3:
        tilt = f"operator=tilt operator.max_tilt_deg={scope.span_deg / 2:g}"
        settings = f"data=brats data.root=DIR {tilt}"
    settings += f" operator.size={scope.size} operator.views={scope.views}"
    wanted = f"{scope.dimensions}D images {scope.size} pixels wide from {scope.views} views"
    if measurement_snr is not None:
        settings += f" noise.measurement_snr={measurement_snr:g}"
        wanted += f" at {measurement_snr:g} dB"
    cause = cause or f"No Unet is trained for {wanted}."
    raise InputError(
        f"{cause} Use reconstructor=fbp, or train a Unet:\n"
        f"  tomocal train {settings} out=NEW\n"
        "and then add reconstructor.folders=[NEW]."
    )


def shipped_weights(dimensions: int) -> Path:
    """The package's own 2D or 3D Unet."""
    return next(path for path, scope in _scopes_in(SHIPPED) if scope.dimensions == dimensions)


def _scopes_in(folder: Path) -> Iterable[tuple[Path, Scope]]:
    if not folder.is_dir():
        raise InputError(f"The weights folder {folder} does not exist.")
    for path in sorted(folder.rglob("*.safetensors")):
        try:
            yield path, read_info(path).scope
        except InputError as error:
            warnings.warn(f"Skipping a file: {error}", TomocalWarning, stacklevel=2)
