"""Picking Unet weights by geometry and noise level."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from tomocal.errors import InputError, TomocalWarning
from tomocal.operators import Operator
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.storage import WeightsInfo, read_info
from tomocal.runs import named_weight_folders

SHIPPED = Path(__file__).parent / "weights"
Folders = Iterable[str | Path] | str | Path


def find_weights(
    operator: Operator,
    measurement_snr: float | None = None,
    folders: Folders = (),
    *,
    photons: float | None = None,
    perturbed: bool = False,
    own_network: bool = False,
) -> Path | None:
    """The best weights that fit, or None.

    The first place with a fit wins: `folders`, those in TOMOCAL_WEIGHTS, then the package. In
    it the narrowest noise range wins (the widest, if the SNR is unknown), then the newest file.
    """
    given = [folders] if isinstance(folders, str | Path) else list(folders)
    preference = -1 if measurement_snr is None else 1

    def rank(path: Path, info: WeightsInfo) -> tuple[float, ...]:
        # Installing gives all shipped files one time.
        noise_range = info.scope.highest_snr - info.scope.lowest_snr
        return preference * noise_range, -info.format_version, -path.stat().st_mtime

    for folder in (*given, *named_weight_folders(), SHIPPED):
        fits = [
            (rank(path, info), path)
            for path, info in _weights_in(Path(folder).expanduser())
            if (info.scope.perturbed, info.network is not None) == (perturbed, own_network)
            and not info.scope.mismatches(operator, measurement_snr, photons)
        ]
        if fits:
            return min(fits)[-1]
    return None


def require_weights(
    operator: Operator,
    measurement_snr: float | None = None,
    folders: Folders = (),
    *,
    photons: float | None = None,
    own_network: bool = False,
) -> Path:
    """Like `find_weights`, but a miss raises an error with the command that trains the Unet."""
    cause = ""
    try:
        if found := find_weights(
            operator, measurement_snr, folders, photons=photons, own_network=own_network
        ):
            return found
    except InputError as error:
        cause = str(error)
    scope, settings = Scope.of(operator, 0, 0), training_settings(operator)
    wanted = f"{scope.dimensions}D images {scope.size} pixels wide from {scope.views} views"
    if photons is not None:
        settings += f" noise.photons={photons:g}"
        wanted += f" at {photons:g} photons"
    elif measurement_snr is not None:
        settings += f" noise.measurement_snr={measurement_snr:g}"
        wanted += f" at {measurement_snr:g} dB"
    settings += " +unet._target_=CLASS" * own_network
    cause = cause or f"No Unet is trained for {wanted}."
    raise InputError(
        f"{cause} Use reconstructor=fbp, or train a Unet:\n"
        f"  tomocal train {settings} out=NEW\n"
        "and then add reconstructor.folders=[NEW]."
    )


def training_settings(operator: Operator) -> str:
    """Those with which `tomocal train` simulates this scanner."""
    scope, fan = Scope.of(operator, 0, 0), operator.geometry.fan
    words = ["data=lodopab" if scope.dimensions == 2 else "data=brats", "data.root=DIR"]
    if scope.lean_deg:
        words.append(f"operator=laminography operator.lean_deg={scope.lean_deg:g}")
    elif fan:
        words.append("operator=cone" if scope.crosses_slices else "operator=fan")
    elif scope.dimensions == 3:
        words.append(f"operator=tilt operator.max_tilt_deg={scope.span_deg / 2:g}")
    if fan:
        words.append(f"operator.source_origin={fan.source_origin / operator.grid.pixel_size:g}")
    return " ".join([*words, f"operator.size={scope.size} operator.views={scope.views}"])


def shipped_weights(dimensions: int) -> Path:
    """The package's first 2D or 3D Unet, from which saved runs may have started."""
    return SHIPPED / f"{'chest_ct_2d' if dimensions == 2 else 'head_mri_3d'}.safetensors"


def weights_file(name: str | Path) -> Path:
    """A path, or the name of shipped weights."""
    path, shipped = Path(name).expanduser(), SHIPPED / f"{name}.safetensors"
    return (
        shipped if shipped.parent == SHIPPED and shipped.exists() and not path.is_file() else path
    )


def _weights_in(folder: Path) -> Iterable[tuple[Path, WeightsInfo]]:
    if not folder.is_dir():
        raise InputError(f"The weights folder {folder} does not exist.")
    for path in sorted(folder.rglob("*.safetensors")):
        try:
            yield path, read_info(path)
        except InputError as error:
            warnings.warn(f"Skipping a file: {error}", TomocalWarning, stacklevel=2)
