"""The operator of an object that deforms, against closed forms and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from closed_forms import relative
from scipy import ndimage

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, ImageGrid, Motion, ScanGeometry
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.motion import alike_views
from tomocal.operators import VolumeOperator
from tomocal.operators.resampling import level_rows
from tomocal.operators.volume.deformation import Deformation

TIMES, SIZE = np.linspace(0, 1, 36), 24
STILL = ScanGeometry(TIMES * 350, 28, 28, pixel_size=2, fan=ConeBeam(70, 140))
BOX = np.array([[-15.0] * 3, [15.0] * 3])


def waving(seed=0, fields=2):
    rng = np.random.default_rng(seed)
    courses = np.sin(np.outer(TIMES, rng.uniform(4, 12, fields)))
    waves = np.pad(rng.normal(0, 0.6, (fields, 3, 2, 2, 2)), [(0, 0)] * 2 + [(0, 3)] * 3)
    waves[:, :, 0, 0, 0] = 0.8
    return Motion.of(BOX, waves, courses, TIMES, np.full(fields, 1.6))


def blob(place, width=1.5):
    z, y, x = np.indices((SIZE,) * 3) - (SIZE - 1) / 2
    squares = (x - place[0]) ** 2 + (-y - place[1]) ** 2 + (z - place[2]) ** 2
    return torch.tensor(np.exp(-squares / width**2 / 2), dtype=torch.float32)


def operator(motion, geometry=STILL):
    return VolumeOperator(replace(geometry, motion=motion), ImageGrid(SIZE), SIZE)


def test_a_field_is_its_cosine_series():
    motion, points = waving(), np.random.default_rng(1).uniform(-15, 15, (3, 50))
    x, y, z = np.cos(np.pi * (points[..., None] + 15) / 30 * np.arange(5))
    expected = np.einsum("rcijk,pi,pj,pk->rcp", motion.waves, x, y, z)
    np.testing.assert_allclose(motion.fields(points), expected, atol=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_moving_points_and_putting_them_back_cancel(seed):
    motion, points = waving(seed), np.random.default_rng(seed).uniform(-12, 12, (3, 50))
    back = motion.at_rest(motion.moved(points, motion.courses[7]), motion.courses[7])
    np.testing.assert_allclose(back, points, atol=0.02)
    np.testing.assert_allclose(motion.at_time(TIMES[7]).in_views(points)[7], points, atol=0.02)


def test_a_field_that_is_even_is_a_shift_of_each_view():
    waves, parallel = np.zeros((1, 3, 2, 2, 2)), ScanGeometry(TIMES * 175, 28, 28)
    waves[0, :, 0, 0, 0], course = (1.0, -0.5, 2.0), np.sign(TIMES - 0.5)
    turn = np.deg2rad(parallel.angles_deg)
    across = course * (np.cos(turn) - 0.5 * np.sin(turn))
    shifted = replace(parallel, shift_u_px=across, shift_v_px=2 * course)
    moving, image = Motion.of(BOX, waves, course[:, None], TIMES, np.ones(1)), blob((2, 1, -3), 2)
    assert relative(operator(moving, parallel)(image), operator(None, shifted)(image)) < 0.01


@pytest.mark.parametrize("time", [None, 0.2])
def test_views_show_a_blob_where_its_point_is_projected(time):
    moving, place = operator(waving().at_time(time)), np.array([5.0, -4, 5])
    seen = np.array([ndimage.center_of_mass(view)[::-1] for view in moving(blob(place)).numpy()])
    assert np.abs(seen - pixels_of(moving.geometry, place[:, None])[..., 0]).max() < 0.2
    assert np.abs(seen - pixels_of(STILL, place[:, None])[..., 0]).max() > 0.8


@pytest.mark.parametrize("time", [None, 0.2])
def test_levelling_a_plates_views_holds_its_middle_plane_still(time):
    motion = replace(waving().at_time(time), plane=np.array([0.2, -0.1, 1.0]))
    pose = {"axis_tilt_deg": 20.0, "shift_u_px": 2 * TIMES, "shift_v_px": -TIMES}
    geometry = ScanGeometry(TIMES * 100 - 50, 40, 40, motion=motion, **pose)
    point = np.array([[5.0], [0.2 * 5 + 0.1 * 6 + 1], [-6]])
    apart = np.indices((40, 40))[::-1] - pixels_of(geometry, point)[..., None]
    views = torch.tensor(np.exp(-np.square(apart).sum(1) / 4), dtype=torch.float32)
    level, still = level_rows(views, geometry)
    seen = np.array([ndimage.center_of_mass(view)[::-1] for view in level.numpy()])
    assert np.abs(seen - pixels_of(still, point)[..., 0]).max() < 0.06
    assert ScanGeometry.from_dict(geometry.to_dict()) == geometry and not geometry.crosses_slices


def test_the_transpose_is_exact():
    generator, moving = torch.Generator().manual_seed(0), operator(waving())
    image = torch.randn(moving.image_shape, generator=generator)
    views = torch.randn(STILL.shape, generator=generator)
    assert float((moving(image) * views).sum()) == pytest.approx(
        float((image * moving.T(views)).sum()), 1e-4
    )


@pytest.mark.parametrize("time", [None, 0.2])
def test_fbp_undoes_the_motion(time):
    moving, image = operator(waving().at_time(time)), blob((5, -4, 5))
    still = operator(None)
    at_best = relative(still.fbp(still(image)), image)
    assert relative(moving.fbp(moving(image)), image) < 1.4 * at_best
    assert relative(still.fbp(moving(image)), image) > 2.5 * at_best


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["numba", "torch"])
def test_a_deformation_interpolates_as_scipy_does(dtype):
    rng, image = np.random.default_rng(0), blob((1, 2, -1), 3).to(dtype)
    moves = np.repeat(rng.uniform(-2, 2, (3, 3, 4, 1)), SIZE, axis=3).astype("f4")
    dense = [ndimage.zoom(one, np.divide(SIZE, one.shape), order=1) for one in moves]
    expected = ndimage.map_coordinates(image.numpy(), np.indices(image.shape) + dense)
    deformation, other = Deformation(moves), torch.tensor(rng.normal(size=image.shape), dtype=dtype)
    assert np.abs(deformation(image).numpy() - expected).max() < 0.01
    there, back = (deformation(image) * other).sum(), (image * deformation.transposed(other)).sum()
    assert float(there) == pytest.approx(float(back), 1e-4)


def test_many_views_share_few_volumes():
    times = np.linspace(0, 1, 3000)
    motion = Motion.of(
        BOX, np.ones((1, 3, 1, 1, 1)), np.sin(40 * times)[:, None], times, np.ones(1)
    )
    groups = alike_views(motion, 0.08)
    assert len(groups) <= 16 and sorted(np.concatenate(groups)) == list(range(3000))
    assert max(motion.courses[views].std() for views in groups) <= 0.08


def test_a_motion_follows_its_views_and_is_stored_whole():
    geometry = replace(STILL, motion=waving().at_time(0.3))
    assert ScanGeometry.from_dict(geometry.to_dict()) == geometry != STILL
    points = np.ones((3, 1))
    assert (
        pixels_of(geometry.select_views([5, 9]), points) == pixels_of(geometry, points)[[5, 9]]
    ).all()
    with pytest.raises(InputError, match="motion is for 36 views, not 2"):
        ScanGeometry([0, 90], 8, 8, motion=waving())
    with pytest.raises(InputError, match="courses has shape"):
        replace(waving(), courses=np.zeros((36, 5)))
