"""A scan from image files: one sinogram, a multipage stack, or a file for each view."""

from pathlib import Path

from tomocal.errors import reading
from tomocal.scans.frames import ALL, Frames, Stored
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.images import TIFF_MARKS, ImageFile, Pages
from tomocal.scans.readers.pictures import list_picture
from tomocal.scans.readers.tiff import list_tiff
from tomocal.scans.settings import ScanSettings


def read_images(name: str, paths: list[Path], settings: ScanSettings, is_scan: bool) -> RawScan:
    files = [list_images(path, settings.channel, is_scan) for path in paths]
    pages = [page for file in files for page in file.pages]
    stored: Stored = Pages(pages)
    if len(pages) == 1:
        stored = stored[ALL, ALL, ALL][0]
    format = files[0].format + " series" * (len(files) > 1)
    raw = RawScan(Frames.of(name, stored, settings.layout), format, channels=files[0].channels)
    raw.y_inverted = raw.frames.has_rows
    raw.pixel_size, raw.length_unit = files[0].pixel_size or (None, None)
    raw.pixel_aspect = files[0].pixel_aspect
    if pages[0].lossy:
        raw.notes.append("JPEG compression has altered the values; prefer the original images.")
    return raw


def list_images(path: Path, channel: int | None, is_scan: bool) -> ImageFile:
    """`channel` is ignored in a file that has only one."""
    with reading(path), path.open("rb") as file:
        is_tiff = file.read(4) in TIFF_MARKS
    return list_tiff(path, channel, is_scan) if is_tiff else list_picture(path, channel)
