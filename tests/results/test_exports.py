from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known_results import blobs, known_result, misaligned, record_of
from scan_phantoms import half_turn, project
from scipy import ndimage

from tomocal.errors import InputError
from tomocal.geometry import FanBeam, ImageGrid
from tomocal.geometry.landmarks import pixels_of
from tomocal.operators import NativeOperator
from tomocal.results import astra_export, imod, odl_export

BEAMS = pytest.mark.parametrize("fan", [None, FanBeam(60, 90)], ids=["parallel", "fan"])


def relative_error(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


def native_projections(geometry, grid):
    return NativeOperator(geometry, grid)(torch.from_numpy(blobs(grid.size))).numpy()


@BEAMS
def test_astra_reproduces_our_projections_from_the_saved_text(fan):
    import astra

    geometry = replace(misaligned(40, 96), pixel_size=0.3, fan=fan)
    record = replace(record_of(geometry), grid=ImageGrid(80, 0.22))
    (kind,) = astra_export.astra_kinds(record.geometry)
    lines = astra_export.astra_text(record, kind).splitlines()
    names = {"astra": astra, "vectors": np.loadtxt(lines)}
    written = [eval(line.removeprefix("# "), names) for line in lines[:2]]
    for scanner, volume in (written, astra_export.astra_geometry(record, None)):
        projector = astra.create_projector("line_fanflat" if fan else "linear", scanner, volume)
        handle, sinogram = astra.create_sino(blobs(80), projector)
        astra.data2d.delete(handle)
        astra.projector.delete(projector)
        assert relative_error(sinogram, native_projections(geometry, record.grid)) < 0.01


@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_3d_vectors_trace_the_measured_rays_through_our_volume(axis):
    """ASTRA projects volumes only with CUDA, so this marches along the rays as its manual says."""
    geometry = replace(misaligned(90, 48, 40), pixel_size=0.5)
    result = known_result(geometry, axis=axis)
    measured = project(geometry) if axis == "vertical" else project(geometry).swapaxes(1, 2)
    scanner, volume = result.astra_geometry()
    assert (scanner["DetectorRowCount"], scanner["DetectorColCount"]) == measured.shape[1:]
    assert volume["option"]["WindowMaxZ"] == 10
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in measured.shape[1:])
    steps = np.arange(-12, 12, 0.5)
    voxel = np.array([0.5, result.grid.pixel_size, result.grid.pixel_size])
    for view in (3, 50):
        ray, middle, u, v = result.astra_vectors()[view].reshape(4, 3)
        points = (
            middle
            + rows[:, None, None, None] * v
            + columns[:, None, None] * u
            + steps[:, None] * ray
        )
        index = points[..., ::-1] / voxel + (np.array(result.image.shape) - 1) / 2
        traced = ndimage.map_coordinates(result.image, np.moveaxis(index, -1, 0), order=1)
        assert relative_error(0.5 * traced.sum(axis=-1), measured[view]) < 0.09


def test_uneven_columns_have_no_astra_form():
    record = record_of(half_turn(column_offsets_px=np.sin(np.arange(64)) / 4))
    with pytest.raises(InputError, match="corrected projections"):
        astra_export.astra_vectors(record, None)


@BEAMS
def test_odl_reproduces_the_corrected_projections(fan):
    from odl.applications import tomo

    angles = np.random.default_rng(0).permutation(np.r_[np.arange(0, 360, 12.0), 12])
    geometry = replace(half_turn(31, 96, pixel_size=0.3, fan=fan), angles_deg=angles)
    record = replace(record_of(geometry), grid=ImageGrid(80, 0.22))
    space, scanner, views = odl_export.odl_geometry(record)
    sinogram = tomo.RayTransform(space, scanner, impl="astra_cpu")(np.rot90(blobs(80), -1).copy())
    assert (
        relative_error(sinogram.asarray(), native_projections(geometry, record.grid)[views]) < 0.01
    )


@pytest.mark.parametrize("tilt", [0, 30, 170])
def test_astras_volume_lies_where_the_binned_one_does(tilt):
    record = replace(record_of(half_turn(3, 32, 21, axis_tilt_deg=tilt)), binning=2)
    call = astra_export.astra_text(record, "parallel3d_vec").splitlines()[1]
    low, high = map(float, call.rstrip(")").split(",")[-2:])
    theirs = pixels_of(record.geometry, np.array([[0], [0], [(low + high) / 2]]))
    ours = 2 * pixels_of(record.binned_geometry, np.zeros((3, 1))) + 0.5
    assert high - low == pytest.approx(20) and theirs == pytest.approx(ours)


def aligned_by_imod(image, row):
    """p′ = A(p − c) + D + c with p = (x, y), solved for p."""
    centre = (np.array(image.shape[::-1]) - 1) / 2
    y, x = np.indices(image.shape)
    raw = (np.stack([x, y], -1) - centre - row[4:]) @ np.linalg.inv(
        row[:4].reshape(2, 2)
    ).T + centre
    return ndimage.map_coordinates(image, [raw[..., 1], raw[..., 0]], order=3)


@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_imods_formula_undoes_known_shifts_without_mirroring(axis):
    geometry = misaligned(6, 96, 96)
    ideal = project(replace(half_turn(6, 96, 96), angles_deg=geometry.angles_deg))
    raw = project(geometry) if axis == "vertical" else project(geometry).swapaxes(1, 2)
    rows = np.loadtxt(imod.xf_text(replace(record_of(geometry), axis=axis)).splitlines())
    for image, row, expected in zip(raw, rows, ideal, strict=True):
        assert np.linalg.det(row[:4].reshape(2, 2)) == pytest.approx(1, abs=1e-6)
        if axis == "horizontal":
            expected = np.rot90(expected.T, -1)
        # Blurred, because no interpolation reproduces the sharp rims.
        images = (ndimage.gaussian_filter(a, 1) for a in (aligned_by_imod(image, row), expected))
        assert relative_error(*images) < 0.008


def test_content_displaced_by_three_needs_minus_three():
    record = record_of(half_turn(3, 64, 32, shift_u_px=3, shift_v_px=-1))
    assert imod.imod_transforms(record)[0].tolist() == [1, 0, 0, 1, -3, 1]
    assert np.loadtxt(imod.tlt_text(record).splitlines()).tolist() == [0, 60, 120]


@given(st.integers(0, 20), st.floats(-10, 10))
def test_the_axis_of_picked_rows_lands_in_the_middle_column(first_row, tilt):
    geometry = half_turn(3, 64, 10, centre_px=40, axis_tilt_deg=tilt)
    row = imod.imod_transforms(replace(record_of(geometry), first_row=first_row, input_rows=30))[0]
    centre, on_axis = np.array([31.5, 14.5]), np.array([40, first_row + 4.5])
    aligned = row[:4].reshape(2, 2) @ (on_axis - centre) + row[4:] + centre
    np.testing.assert_allclose(aligned, [31.5, on_axis[1]], atol=1e-9)
