from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import relative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry
from tomocal.geometry.vectors import space_rays
from tomocal.operators import NativeOperator, VolumeOperator
from tomocal.operators.volume import fdk, portable
from tomocal.operators.volume.derivatives import FIELDS

GRID, SLICES, RADIUS = ImageGrid(48, 0.5), 44, 11
TRUTH = torch.from_numpy(closed_forms.volume(GRID, SLICES, RADIUS))
SMOOTH = torch.from_numpy(gaussian_filter(TRUTH, 1.5))
TURN, CONE = np.arange(90) * 4.0 + 1, {"pixel_size": 1, "fan": ConeBeam(100, 200)}


def posed(geometry, seed=0):
    across, along, roll, nod, scale = np.random.default_rng(seed).normal(size=(5, geometry.views))
    return replace(
        geometry,
        shift_u_px=across,
        shift_v_px=along,
        roll_deg=2 * roll,
        nod_deg=2 * nod,
        scale=1 + scale / 100,
        axis_tilt_deg=3,
    )


GEOMETRIES = {
    "wobbling": posed(ScanGeometry(TURN, 56, 50, pixel_size=0.5)),
    "cone": ScanGeometry(TURN, 56, 50, centre_px=28.3, **CONE),
    "wobbling cone": posed(ScanGeometry(TURN, 56, 50, **CONE)),
    "laminography": ScanGeometry(TURN, 56, 50, pixel_size=0.5, lean_deg=30),
    "steep cone": posed(ScanGeometry(TURN, 56, 50, lean_deg=-55, **CONE)),
}
geometries = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def operator(geometry):
    return VolumeOperator(geometry, GRID, SLICES)


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@geometries
def test_projection_matches_analytic_ellipsoids(geometry):
    few = geometry.select_views(slice(None, None, 7))
    assert relative(operator(few)(TRUTH), closed_forms.project(few, RADIUS)) < 0.02


def test_a_steady_parallel_scan_is_the_native_one():
    geometry = ScanGeometry(TURN, 70, SLICES, pixel_size=0.5, centre_px=33.2)
    native, views = NativeOperator(geometry, GRID), random(*geometry.shape)
    assert relative(operator(geometry)(SMOOTH), native(SMOOTH)) < 0.003
    assert relative(operator(geometry).fbp(views), native.fbp(views)) < 1e-4


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(*[st.integers(1, 36)] * 4),
    st.sampled_from([0.4, 1.0, 2.5]),
    st.sampled_from([0, 20, -70]),
    st.sampled_from([None, 1.7, 6]),
    st.integers(0, 999),
)
def test_compiled_kernels_match_torch_at_any_size(sizes, pitch, lean, distance, seed):
    (size, slices, columns, rows), generator = sizes, np.random.default_rng(seed)
    reach = max(size, slices, pitch * columns, pitch * rows) + 8
    cone = distance and ConeBeam(distance * reach, distance * reach)
    angles = [0, 45, 90, *generator.uniform(-400, 400, 2)]
    geometry = ScanGeometry(angles, columns, rows, pixel_size=pitch, fan=cone, lean_deg=lean)
    A = VolumeOperator(posed(geometry, seed) if seed % 3 else geometry, ImageGrid(size), slices)
    x, y = random(*A.image_shape, seed=seed), random(*geometry.shape, seed=seed)
    for run, values in ((A, x), (A.T, y), (A.fbp, y), (lambda x: A.derivatives(x)[1], x)):
        torch.testing.assert_close(run(values).double(), run(values.double()), atol=1e-3, rtol=1e-3)
    there, back = (A(x.abs()).double() * y.abs()).sum(), (x.abs().double() * A.T(y.abs())).sum()
    assert float(there) == pytest.approx(float(back), rel=1e-5, abs=1e-5)


@geometries
def test_transpose(geometry):
    A, x, y = operator(geometry), random(SLICES, 48, 48), random(*geometry.shape)
    there, back = (A(x).double() * y).sum(), (x.double() * A.T(y)).sum()
    assert float(there) == pytest.approx(float(back), rel=1e-5)


BLOBS, BLOB_WIDTH = np.array([[5, 2, 3], [-4, -4, -4], [0, 5, -3.0]]), 1.6


def blob_projections(geometry):
    columns, rows = np.meshgrid(np.arange(geometry.columns), np.arange(geometry.rows))
    pixels = np.stack([columns, rows, np.ones_like(rows)])
    points, ways = np.einsum("vkxi,irc->kvrcx", space_rays(geometry), pixels)
    ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
    squares = np.square(np.cross(points[..., None, :] - BLOBS, ways[..., None, :])).sum(-1)
    return np.exp(-squares / 2 / BLOB_WIDTH**2).sum(-1) * BLOB_WIDTH * np.sqrt(2 * np.pi)


def blob_volume(size, pitch):
    line = (np.arange(size) - (size - 1) / 2) * pitch
    places = np.stack(np.meshgrid(line, -line, line, indexing="ij")[::-1], axis=-1)
    squares = np.square(places[..., None, :] - BLOBS).sum(-1)
    return torch.tensor(np.exp(-squares / 2 / BLOB_WIDTH**2).sum(-1), dtype=torch.float32)


def moved(geometry, field, step):
    if field == "source_detector":
        return replace(geometry, fan=ConeBeam(100 + step / 2, 200 + step))
    return replace(geometry, **{field: getattr(geometry, field) + step})


@geometries
def test_derivatives_match_finite_differences(geometry):
    geometry, grid, volume = (
        geometry.select_views([3, 11, 38]),
        ImageGrid(96, 0.25),
        blob_volume(96, 0.25),
    )
    fields = [field for field in FIELDS if geometry.fan or not field.startswith("source")]
    values, *slopes = VolumeOperator(geometry, grid, 96).derivatives(volume, fields)
    assert relative(values, blob_projections(geometry)) < 0.005
    for field, slope in zip(fields, slopes, strict=True):
        ahead, behind = (blob_projections(moved(geometry, field, s)) for s in (1e-4, -1e-4))
        assert relative(slope, (ahead - behind) / 2e-4) < 0.01, field
        # The operator's own differences need steps that average over its interpolation.
        step = {"scale": 0.01, "source_detector": 16}.get(field, 1 if "deg" in field else 0.3)
        ahead, behind = (
            VolumeOperator(moved(geometry, field, s), grid, 96)(volume) for s in (step, -step)
        )
        assert relative(slope, (ahead - behind) / (2 * step)) < 0.04, field


FDK_SCANS = {
    "cone": GEOMETRIES["cone"],
    "wobbling cone": GEOMETRIES["wobbling cone"],
    "short scan": ScanGeometry(TURN * 0.6, 56, 50, **CONE),
    "offset detector": ScanGeometry(TURN, 40, 50, centre_px=11.3, **CONE),
    "uneven": replace(GEOMETRIES["cone"], column_offsets_px=np.sin(np.arange(56) / 9)),
}


@pytest.mark.parametrize("geometry", FDK_SCANS.values(), ids=FDK_SCANS)
def test_fdk_inverts_projection(geometry):
    A = operator(geometry)
    line = torch.arange(48) - 23.5
    in_view = torch.hypot(line, line[:, None]) < 24
    found = A.fbp(A(SMOOTH)) * in_view
    assert relative(found[21:23], SMOOTH[21:23]) < 0.025
    # Away from the orbit's plane it is approximate, and more so without opposite views.
    assert relative(found, SMOOTH) < (0.035 if np.ptp(geometry.angles_deg) > 350 else 0.06)


@pytest.mark.parametrize("beam", [{"pixel_size": 0.5}, CONE], ids=["parallel", "cone"])
def test_laminography_restores_the_frequencies_that_it_measures(beam):
    line = (torch.arange(48) - 23.5) / 2
    ripples = torch.cos(1.2 * line) * torch.exp(-(line**2 + line[:, None] ** 2) / 30)
    volume = ripples * torch.exp(-(line[2:-2, None, None] ** 2) / 18)
    A = operator(ScanGeometry(TURN, 64, 60, lean_deg=30, **beam))
    found = A.fbp(A(volume))
    assert float((found * volume).sum() / volume.square().sum()) == pytest.approx(0.91, abs=0.04)


def test_slabs_and_pieces_make_up_the_whole(monkeypatch):
    geometry = GEOMETRIES["steep cone"].select_views(slice(None, None, 9))
    whole, views = operator(geometry), random(*geometry.shape)
    projected, filtered = whole(TRUTH), whole.fbp(views)
    monkeypatch.setattr(fdk, "_PIXELS_AT_ONCE", 1)
    monkeypatch.setattr(portable, "_SAMPLES_AT_ONCE", 1)
    low, high = VolumeOperator(geometry, GRID, 14, -7.5), VolumeOperator(geometry, GRID, 30, 3.5)
    assert relative(low(TRUTH[:14].double()) + high(TRUTH[14:]), projected) < 1e-5
    assert relative(torch.cat([low.fbp(views), high.fbp(views)]), filtered) < 1e-4


def test_turning_the_object_equals_turning_the_scanner_back():
    geometry = GEOMETRIES["wobbling cone"]
    back = replace(geometry, angles_deg=geometry.angles_deg - 90)
    assert (
        relative(operator(geometry)(torch.rot90(TRUTH, dims=(1, 2))), operator(back)(TRUTH)) < 0.005
    )


def test_gradients_and_batches():
    A = VolumeOperator(ScanGeometry([10, 70], 4, 3, fan=ConeBeam(30, 50), lean_deg=9), ImageGrid(3))
    x, y = random(2, *A.image_shape), random(2, 2, 3, 4)
    for run, values in ((A, x), (A.T, y), (A.fbp, y)):
        assert torch.autograd.gradcheck(run, values[0].double().requires_grad_())
        single, double = values.clone().requires_grad_(), values.double().requires_grad_()
        (run(single).square().sum() + run(double).square().sum()).backward()
        assert relative(single.grad, double.grad) < 1e-5
        torch.testing.assert_close(run(values)[1], run(values[1]))


def test_outputs_stay_on_the_device():
    A, x = operator(GEOMETRIES["wobbling cone"].select_views([0, 20])), TRUTH.to("meta")
    assert {one.device.type for one in (A(x), A.T(A(x)), A.fbp(A(x)), *A.derivatives(x))} == {
        "meta"
    }


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: operator(ScanGeometry([0], 4)), "rows"),
        (lambda: operator(ScanGeometry([0], 4, 4, fan=FanBeam(50, 90))), "ConeBeam"),
        (lambda: operator(ScanGeometry([0], 4, 4, fan=ConeBeam(9, 90))), "inside the image"),
        (lambda: operator(ScanGeometry([0], 9, 900, fan=ConeBeam(50, 50))), "too wide"),
        (lambda: operator(GEOMETRIES["cone"]).derivatives(TRUTH, ["nod"]), "nod_deg"),
        (lambda: operator(GEOMETRIES["cone"])(TRUTH[1:]), r"\(44, 48, 48\)"),
        (lambda: NativeOperator(GEOMETRIES["cone"], GRID), "VolumeOperator"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_source_may_pass_through_the_volumes_corners():
    geometry = ScanGeometry(np.arange(24) * 15.0, 32, 32, pixel_size=2, fan=ConeBeam(30, 60))
    tight, wide = (VolumeOperator(geometry, ImageGrid(size), 24) for size in (24, 48))
    volume = torch.rand(tight.image_shape, generator=torch.Generator().manual_seed(0))
    views = tight(volume)
    assert relative(wide(torch.nn.functional.pad(volume, [12] * 4)), views) < 1e-3
    # Planes near the source are magnified tenfold, which takes the kernels several passes.
    around = torch.rand(wide.image_shape, generator=torch.Generator().manual_seed(0))
    for run, values in ((wide, around), (wide.T, views)):
        assert relative(run(values), run(values.double())) < 1e-5
    # Views are filtered further past the detector for the wider volume's corners.
    assert relative(wide.fbp(views)[:, 16:-16, 16:-16], tight.fbp(views)[:, 4:-4, 4:-4]) < 0.01


def test_the_torch_path_has_a_deterministic_transpose():
    A = VolumeOperator(GEOMETRIES["steep cone"].select_views([0, 11, 30]), ImageGrid(20), 9)
    x, y = random(*A.image_shape).double(), random(*A.geometry.shape).double().requires_grad_()

    def transposes():
        return A.T(y), torch.autograd.grad(A.fbp(y), y, x)[0]

    expected = transposes()
    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(transposes(), expected)
    finally:
        torch.use_deterministic_algorithms(False)
