"""Work in a fresh process, with the present code or with a release from this clone's history."""

import multiprocessing
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path


def released(commit, folder):
    """The folder from which that commit's tomocal imports."""
    clone, archive = Path(__file__).parents[1], folder / "release.zip"
    subprocess.run(["git", "archive", "-o", archive, commit, "src", "conf"], cwd=clone, check=True)
    shutil.unpack_archive(archive, folder / "release")
    return folder / "release/src"


def in_process(work, *arguments, source=None):
    """In a new process, which imports tomocal from `source` if that is given."""
    return side_by_side(work, *arguments, sources=[source])[0]


def side_by_side(work, *arguments, sources):
    """`in_process` for each of the `sources` at once, so that all meet the same load."""
    usual, started = sys.path[:], []
    with ExitStack() as pools:
        for source in sources:
            sys.path[:0] = [str(source)] if source else []
            pool = pools.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            started.append(pool.submit(work, *arguments))
            sys.path[:] = usual
        return [one.result() for one in started]
