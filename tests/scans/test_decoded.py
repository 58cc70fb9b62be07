import pickle
from unittest import mock

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_phantoms import half_turn, project

from tomocal.geometry import ScanGeometry
from tomocal.scans import decoded, open_scan
from tomocal.scans.decoded import DecodedOnce

SHAPE = (7, 9, 5)


class Counted:
    """An array that counts how often each value is read."""

    def __init__(self):
        self.values, self.reads = np.arange(315.0).reshape(SHAPE), np.zeros(SHAPE, int)
        self.shape, self.dtype = SHAPE, self.values.dtype

    def __getitem__(self, key):
        self.reads[key] += 1
        return self.values[key].copy()


def parts(size):
    return st.builds(slice, st.integers(0, size - 1), st.just(size), st.integers(1, 3))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.tuples(*(st.integers(1, size) for size in SHAPE)),
    st.lists(st.tuples(*map(parts, SHAPE)), min_size=2, max_size=5),
    st.sampled_from([0, 10**6]),
)
def test_any_reads_decode_each_value_at_most_once(chunks, keys, in_memory):
    with mock.patch.multiple(decoded, _TILE_BYTES=200, _IN_MEMORY_BYTES=in_memory):
        source = Counted()
        array = DecodedOnce(source, chunks, tuple(map(range, SHAPE)))
        for key in keys:
            np.testing.assert_array_equal(array[key], source.values[key])
        assert source.reads.max() == 1
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(array))[key], source.values[key])


def test_a_full_disk_only_costs_time(monkeypatch):
    monkeypatch.setattr(decoded, "_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(decoded.shutil, "disk_usage", lambda _: mock.Mock(free=0))
    source, everything = Counted(), (slice(None),) * 3
    array = DecodedOnce(source, (1, 9, 5), tuple(map(range, SHAPE)))
    for _ in range(2):
        np.testing.assert_array_equal(array[everything], source.values)
    assert source.reads.max() == 2


@pytest.mark.parametrize("name", ["scan.h5", "scan.tif"])
def test_slabs_of_a_compressed_file_decode_nothing_again(name, tmp_path, monkeypatch):
    monkeypatch.setattr(decoded, "_IN_MEMORY_BYTES", 0)
    angles = half_turn(20).angles_deg
    values = project(ScanGeometry(angles, 32, 12)).astype("f4")
    np.save(tmp_path / "plain.npy", values)
    tifffile.imwrite(tmp_path / "scan.tif", values, compression="zlib", photometric="minisblack")
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=values, chunks=(1, 12, 32), compression="gzip")
    scan, plain = (
        open_scan(tmp_path / one, angles, signal="line_integrals") for one in (name, "plain.npy")
    )
    scan.read(slice(0, 1))
    source = type(scan._reader.frames.stored.source)
    with mock.patch.object(source, "__getitem__", side_effect=AssertionError):
        slabs = [scan.read(slice(row, row + 3))[0] for row in range(0, 12, 3)]
    np.testing.assert_array_equal(np.concatenate(slabs, 1), plain.read()[0])
