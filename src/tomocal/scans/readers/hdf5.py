"""HDF5 files: NXtomo, APS Data Exchange, MATLAB 7.3 and files with no fixed layout."""

from pathlib import Path
from posixpath import basename, dirname, join

from tomocal.errors import InputError
from tomocal.scans.frames import Frames
from tomocal.scans.raw import RawScan
from tomocal.scans.readers import named, nxtomo
from tomocal.scans.readers.catalogue import Catalogue
from tomocal.scans.readers.hdf5_catalogue import Hdf5Array, catalogue_hdf5
from tomocal.scans.settings import ScanSettings

_DETECTOR_DATA = "instrument/detector/data"
_EXCHANGE_PIXEL_SIZES = [
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
]


def read_hdf5(path: Path, settings: ScanSettings, is_scan: bool, matlab: bool) -> RawScan:
    catalogue = catalogue_hdf5(path, matlab)
    key = (settings.data_key or "").strip("/")
    if not is_scan:
        raw = named.scan_from_catalogue(catalogue, "HDF5", settings, is_scan)
    elif (entry := _nxtomo_entry(catalogue, key)) is not None:
        raw = _read_nxtomo(catalogue, entry, settings)
    elif catalogue.has(key or "exchange/data") and _is_exchange(key or "exchange/data"):
        raw = _read_exchange(catalogue, dirname(key) or "exchange", settings)
    else:
        raw = named.scan_from_catalogue(catalogue, "MATLAB" if matlab else "HDF5", settings, True)
    for frames in (raw.frames, raw.flat, raw.dark):
        if frames and isinstance(frames.stored, Hdf5Array):
            raw.inputs += frames.stored.files
    raw.inputs += {a.path for a in catalogue.arrays.values() if isinstance(a, Hdf5Array)}
    return raw


def _is_exchange(name: str) -> bool:
    return name.startswith("exchange") and basename(name) == "data"


def _nxtomo_entry(catalogue: Catalogue, key: str) -> str | None:
    definitions = {dirname(n): t for n, t in catalogue.texts.items() if basename(n) == "definition"}
    definitions |= {
        n: a["definition"] for n, a in catalogue.attributes.items() if "definition" in a
    }
    entries = sorted(name for name, text in definitions.items() if text.strip() == "NXtomo")
    if key:
        return next((e for e in entries if key in (e, join(e, _DETECTOR_DATA))), None)
    if len(entries) > 1:
        raise InputError(
            f"{catalogue.path} has several NXtomo entries: {', '.join(entries)}. "
            "Name one with data_key."
        )
    return entries[0] if entries else None


def _read_nxtomo(catalogue: Catalogue, entry: str, settings: ScanSettings) -> RawScan:
    name = catalogue.resolve(join(entry, _DETECTOR_DATA))
    frames = Frames.of(catalogue.label(name), catalogue.arrays[name], settings.layout)
    raw = RawScan(frames, "NXtomo", axis="vertical")
    detector = dirname(name)
    if catalogue.has(join(detector, "image_key")):
        named.split_by_image_key(raw, catalogue, detector)
    else:
        raw.warnings.append("The file has no image_key, so every frame was taken as a projection.")
    _complete(raw, catalogue, settings, join(entry, "sample/rotation_angle"))
    nxtomo.read_geometry(raw, catalogue, entry)
    return raw


def _read_exchange(catalogue: Catalogue, group: str, settings: ScanSettings) -> RawScan:
    name = catalogue.resolve(join(group, "data"))
    layout = settings.layout or _exchange_layout(catalogue, name)
    frames = Frames.of(catalogue.label(name), catalogue.arrays[name], layout)
    raw = RawScan(frames, "Data Exchange", axis="vertical")
    for role, field in (("flat", join(group, "data_white")), ("dark", join(group, "data_dark"))):
        if catalogue.has(field) and getattr(settings, f"{role}_key") is None:
            stored = catalogue.arrays[catalogue.resolve(field)]
            if 0 not in stored.shape:
                own_layout = _exchange_layout(catalogue, field)
                like = Frames.of(catalogue.label(field), stored, own_layout) if own_layout else None
                fits = like is not None and like.shape[1:] == frames.shape[1:]
                setattr(raw, role, like if fits else named.field_frames(catalogue, field, frames))
    _complete(raw, catalogue, settings, join(group, "theta"))
    catalogue.read_pixel_size(raw, _EXCHANGE_PIXEL_SIZES, at_detector=[])
    return raw


def _exchange_layout(catalogue: Catalogue, name: str) -> list[str] | None:
    axes = catalogue.attribute(name, "axes")
    rank = len(catalogue.arrays[name].shape)
    if not axes or (rank == 2 and "theta" not in axes):
        return None
    names = {"y": "row", "x": "column"}
    layout = [names.get(axis.strip().lower(), "view") for axis in axes.replace(",", ":").split(":")]
    if len(set(layout)) != rank or len(layout) != rank:
        raise InputError(
            f"{catalogue.label(name)} has the axes {axes!r}, not an order of theta:y:x. "
            "Give the order with layout, such as layout=[view,row,column]."
        )
    return layout


def _complete(raw: RawScan, catalogue: Catalogue, settings: ScanSettings, angles: str) -> None:
    if settings.angles_key:
        angles = catalogue.resolve(settings.angles_key)
    if angles in catalogue.broken_links:
        raw.angles_problem = named.missing_angles(catalogue, angles)
    elif angles in catalogue.arrays:
        raw.angles = catalogue.angles(angles)
    named.apply_field_keys(raw, catalogue, settings)
