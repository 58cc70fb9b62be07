"""Text files as people, Windows and spreadsheets save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from tomocal.errors import InputError, reading
from tomocal.scans.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "º": "°", "˚": "°", "\ufeff": "", "\u200b": "", "\x1a": ""}
)


def read_lines(
    path: Path,
    what: str = "a list of angles",
    remedy: str = "Save the angles as .txt, .csv or .npy.",
) -> list[str]:
    """The lines of a file, with typographic signs and spaces made plain."""
    with reading(path):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for {what}. "
                "Is it the right file?"
            )
        text = _decode(path.read_bytes()).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. {remedy}")
    return re.split(r"\r*\n|\r", unicodedata.normalize("NFKC", text.translate(_PLAIN)))


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    for high_bytes, encoding in ((content[1::2], "utf-16-le"), (content[::2], "utf-16-be")):
        if len(content) % 2 == 0 and high_bytes.count(0) > 0.8 * len(high_bytes):
            return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page; only a heading can come out wrong.
        return content.decode("cp1252", errors="replace")
