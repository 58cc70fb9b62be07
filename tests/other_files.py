"""Files of a user's own, under the names that are likeliest to be taken for ours."""

NAMES = [
    *(stem + end for stem in ("reconstruction", "corrected") for end in (".tif", ".mrc", ".h5")),
    *(
        f"reconstruction.zarr/{name}"
        for name in ("labels/.zgroup", "labels/a/0/0", "0/notes", "0/0/0/0")
    ),
    *(f"astra_{kind}_vec.txt" for kind in ("cone", "parallel", "fanflat", "parallel3d")),
    *("summary.json", "geometry.json", "geometry.csv", "report.html", "failure.json"),
    *("angles.tlt", "alignment.aln", "imod.sh", "warp/mine/mine.xf", "relion/mine.star"),
    *("run.json", "multirun.yaml", "scans.csv", "runs.csv", "metrics.json", "demo.png"),
    *("scans/mine.json", "history/notes.txt", "thumbnails/0001.png", "thumbnails/me.png", "01.png"),
    *(".partial-mine/notes", "corrected.zarr", "last.ckpt"),
]


def put(folder, names):
    """Those that have room. Returns what was written."""
    written = {}
    for name in names:
        path = folder / name
        if not (path.exists() or any(parent.is_file() for parent in path.parents)):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text := f'{{"format_version": 1, "files": {{"a": "{name}"}}}}')
            written[path] = text.encode()
    return written


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_kept(written):
    assert {path: path.is_file() and path.read_bytes() for path in written} == written
