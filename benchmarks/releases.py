"""Work in a fresh process, with the present code or with a release from this clone's history."""

import multiprocessing
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def released(commit, folder):
    """The folder from which that commit's tomocal imports."""
    clone, archive = Path(__file__).parents[1], folder / "release.zip"
    subprocess.run(["git", "archive", "-o", archive, commit, "src", "conf"], cwd=clone, check=True)
    shutil.unpack_archive(archive, folder / "release")
    return folder / "release/src"


def in_process(work, *arguments, source=None):
    """In a new process, which imports tomocal from `source` if that is given."""
    usual = sys.path[:]
    sys.path[:0] = [str(source)] if source else []
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(work, *arguments).result()
    finally:
        sys.path[:] = usual
