"""What the pages of `tomocal report` share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2

from tomocal import __version__
from tomocal.errors import InputError
from tomocal.runs import write_atomically

PAGE = "report.html"
_SIGNATURE = b'<meta name="generator" content="tomocal report'


def check_room(out: Path, patterns: Iterable[str], overwrite: bool) -> None:
    """An earlier report is brought up to date; other files are kept unless `overwrite`."""
    in_the_way = [path for pattern in (PAGE, *patterns) for path in out.glob(pattern)]
    is_ours = (out / PAGE).is_file() and _SIGNATURE in (out / PAGE).read_bytes()[:500]
    if in_the_way and not (overwrite or is_ours):
        raise InputError(f"{in_the_way[0]} is in the way. Change out=, or add overwrite=true.")


def write_page(path: Path, templates: Path, **values: Any) -> None:
    loader = jinja2.FileSystemLoader(templates)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    html = environment.get_template("page.html.jinja").render(version=__version__, **values)
    write_atomically(path, html.encode(errors="replace"))
