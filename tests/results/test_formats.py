import json
import pickle
from functools import partial

import numpy as np
import pytest
import tifffile
import zarr
from stored_stacks import read_with_its_library

from tomocal.errors import InputError
from tomocal.results import formats, stacks
from tomocal.results.formats import tiff
from tomocal.results.writing import write_stacks


def write(path, whole, slab_axis=0, step=2):
    """Last slab first."""
    layout = stacks.StackLayout(whole.shape, slab_axis, False, (2, 2, 2), "mm")
    stack = stacks.Stack(layout, step, partial(layout.get, whole))
    (receipts := path.parent / "receipts").mkdir()
    write_stacks({path.name: stack}, path.parent, receipts, lambda job, all: map(job, all[::-1]))
    return layout


def noise(*shape):
    return np.random.default_rng(0).random(shape, "f4")


@pytest.mark.parametrize("suffix", formats.SUFFIXES.values())
@pytest.mark.parametrize("slab_axis", range(3))
def test_a_stack_is_written_and_read_a_slab_at_a_time(tmp_path, monkeypatch, suffix, slab_axis):
    monkeypatch.setattr(stacks, "SLAB_VALUES", 50)
    whole, path = noise(3, 5, 4), tmp_path / f"a{suffix}"
    layout = write(path, whole, slab_axis)
    np.testing.assert_array_equal(read_with_its_library(path)[0], whole)
    stored = formats.stored_stack(path, layout)
    assert len(stored.parts) == 2
    np.testing.assert_array_equal(stored.whole(), whole)


def test_a_tiff_past_4_gb_is_laid_out_as_imagej_does_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "_ADDRESSABLE_BYTES", 0)
    whole, path = noise(7, 5, 4), tmp_path / "big.tif"
    layout = write(path, whole)
    with tifffile.TiffFile(path) as file:
        assert not file.is_bigtiff and len(file.pages) == 1
        assert "\nimages=7\n" in file.pages.first.description
        first = file.pages.first.dataoffsets[0]
    np.testing.assert_array_equal(np.fromfile(path, "<f4", whole.size, offset=first), whole.ravel())
    np.testing.assert_array_equal(formats.stored_stack(path, layout).whole(), whole)


def test_a_stored_bigtiff_opens(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(3, 5, 4), bigtiff=True, photometric="minisblack")
    layout = stacks.StackLayout((3, 5, 4), 0, False, (2, 2, 2), "mm")
    stored = formats.stored_stack(tmp_path / "a.tif", layout)
    np.testing.assert_array_equal(stored.whole(), noise(3, 5, 4))


def test_every_level_of_a_zarr_shows_a_ramp_at_its_stated_place(tmp_path):
    y, x = 2 * np.mgrid[:1030, :1030].astype("f4")
    write(tmp_path / "a.zarr", np.stack([x + 3 * y] * 3))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    levels = group.attrs["multiscales"][0]["datasets"]
    assert [group[level["path"]].shape[1] for level in levels] == [1030, 515, 258, 129]
    for level in levels:
        scale, shift = (np.array(t[t["type"]]) for t in level["coordinateTransformations"])
        _, y, x = shift + scale * [2, 100, 7]
        assert group[level["path"]][2, 100, 7] == pytest.approx(x + 3 * y)


@pytest.mark.parametrize("slab_axis", range(3))
def test_no_chunk_of_a_zarr_belongs_to_two_slabs(tmp_path, slab_axis):
    write(tmp_path / "a.zarr", noise(7, 8, 9), slab_axis, step=3)
    assert zarr.open_array(tmp_path / "a.zarr/0", mode="r").chunks[slab_axis] == 3


class LeavesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    "codec", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}]
)
def test_a_zarr_that_names_pickle_is_refused_unread(tmp_path, codec):
    layout = write(path := tmp_path / "a.zarr", noise(2, 3, 4))
    header = path / "0/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | codec))
    (path / "0/0/0/0").write_bytes(pickle.dumps(LeavesAFile(tmp_path / "ran")))
    with pytest.raises(InputError, match=r"a\.zarr"):
        formats.stored_stack(path, layout).whole()
    assert not (tmp_path / "ran").exists()
