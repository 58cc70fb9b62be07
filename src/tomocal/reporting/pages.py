"""What the pages of `tomocal report`, `demo` and `preview` share."""

import html
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2

from tomocal import __version__, ownership
from tomocal.runs import write_atomically

PAGE = "report.html"
_SIGNATURE = b'<meta name="generator" content="tomocal report'
_LIST = re.compile(rb'<meta name="files" content="([^"]*)">')
# The pages of release 0.1 list nothing.
_UNLISTED = {
    b"The same is in scans.csv": ("scans.csv", "thumbnails/[0-9][0-9][0-9][0-9].png"),
    b"<title>tomocal: demo<": ("demo.png",),
    b"": ("runs.csv", *(f"[0-9][0-9]_*_{kind}.png" for kind in ("gain", "images", "*error*"))),
}


def check_room(out: Path, names: Iterable[str], page: str = PAGE) -> list[Path]:
    """For a page and its files. Returns those of the earlier page."""
    ours = _files_of_page(out, page)
    ownership.check_room(out, [page, *names], ours)
    return ours


def write_page(
    out: Path, templates: Path, files: Mapping[str, bytes], page: str = PAGE, /, **values: Any
) -> Path:
    """Write the page and the `files` that it lists, in the place of an earlier page's."""
    loader = jinja2.FileSystemLoader(templates)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    text = environment.get_template("page.html.jinja").render(
        version=__version__, files=json.dumps(list(files)), **values
    )
    ours = check_room(out, files, page)
    # The page lists each file for as long as it exists, should this be cut short.
    ownership.remove(out, set(ours) - {out / page})
    for name, content in {page: text.encode(errors="replace"), **files}.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out / name, content)
    return out / page


def _files_of_page(out: Path, name: str) -> list[Path]:
    with suppress(OSError, ValueError, TypeError):
        if _SIGNATURE in (page := (out / name).read_bytes())[:500]:
            if listed := _LIST.search(page):
                names = json.loads(html.unescape(listed[1].decode()))
            else:
                patterns = next(_UNLISTED[mark] for mark in _UNLISTED if mark in page)
                names = [str(path.relative_to(out)) for one in patterns for path in out.glob(one)]
            return ownership.files_named(out, [name, *names])
    return []
