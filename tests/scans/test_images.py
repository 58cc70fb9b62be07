import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scan_phantoms import half_turn, project, values_of

from tomocal.errors import InputError
from tomocal.scans import ScanSettings, open_scan
from tomocal.scans.readers import read_scan

GEOMETRY = half_turn(12, 48, 6)
TRUTH, DEGREES = project(GEOMETRY), GEOMETRY.angles_deg
BYTES, WORDS = (np.round(top * np.exp(-TRUTH)).astype(t) for top, t in ((240, "u1"), (6e4, "u2")))
OTHER = TRUTH[:, :, ::-1] * 2


def coloured(image, alpha=False):
    return np.dstack([image] * 3 + [np.full_like(image, 255)] * alpha)


def shuffled_palette(path, image):
    order = np.random.default_rng(0).permutation(256).astype("u1")
    picture = Image.fromarray(np.argsort(order).astype("u1")[image])
    picture.putpalette(np.repeat(order, 3).tobytes())
    picture.save(path)


def save(path, image):
    Image.fromarray(image).save(path, quality=100)


def read(path, **settings):
    return read_scan(path, ScanSettings(**settings)).frames.read()


WRITERS = {
    "8.png": (BYTES, save),
    "16.png": (WORDS, save),
    "rgba.png": (BYTES, lambda path, image: save(path, coloured(image, alpha=True))),
    "la.png": (BYTES, lambda path, image: save(path, coloured(image, alpha=True)[..., 2:])),
    "rgb16.png": (WORDS, lambda path, image: imagecodecs.imwrite(path, coloured(image))),
    "palette.png": (BYTES, shuffled_palette),
    "palette.tif": (BYTES, shuffled_palette),
    "8.bmp": (BYTES, save),
    "8.JPG": (BYTES, save),
    "rgb.jpeg": (BYTES, lambda path, image: save(path, coloured(image))),
    "rgba.tif": (WORDS, lambda path, image: tifffile.imwrite(path, coloured(image, alpha=True))),
    "planar.tif": (
        WORDS,
        lambda path, image: tifffile.imwrite(
            path, np.stack([image] * 3), photometric="rgb", planarconfig="separate"
        ),
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_grey_images_keep_their_levels(tmp_path, name):
    stack, write = WRITERS[name]
    for view, image in enumerate(stack):
        write(tmp_path / f"v{view}_{name}", image)
    np.testing.assert_allclose(read(tmp_path), stack, atol=2 * ("jp" in name.lower()))
    assert read(tmp_path / f"v0_{name}").shape == (6, 1, 48)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_one_coloured_view_is_refused_until_a_channel_is_picked(tmp_path, suffix):
    for view, image in enumerate(BYTES):
        save(tmp_path / f"v{view}.{suffix}", np.dstack([image // (1 + (view == 7)), image, image]))
    with pytest.raises(InputError, match=rf"v7.{suffix} holds colour.*channel=N"):
        open_scan(tmp_path, DEGREES)
    np.testing.assert_array_equal(read(tmp_path, channel=1), BYTES)


@pytest.mark.parametrize("stack", [BYTES, WORDS])
def test_a_truncated_picture_is_refused_by_name(tmp_path, stack):
    for view, image in enumerate(stack):
        save(path := tmp_path / f"v{view}.png", image)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match=r"v11.png.*truncated"):
        open_scan(tmp_path, DEGREES)


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("ZCYX", {"imagej": True}),
        ("ZCYX", {"imagej": True, "truncate": True}),
        ("TCYX", {"imagej": True}),
        ("TZYX", {"imagej": True}),
        ("ZCYX", {"ome": True}),
        ("CTYX", {"ome": True}),
        ("QQYX", {}),
    ],
)
def test_a_hyperstack_is_refused_until_a_channel_is_picked(tmp_path, axes, options):
    stack = np.stack([OTHER, TRUTH], axis=0 if axes[0] == "C" else 1)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, metadata={"axes": axes}, **options)
    with pytest.raises(InputError, match=r"hyperstack of 2.*channel=N"):
        open_scan(path)
    with pytest.raises(InputError, match="Choose from 0 to 1"):
        open_scan(path, channel=2)
    np.testing.assert_array_equal(values_of(open_scan(path, DEGREES, channel=1)), TRUTH)


def test_the_series_of_an_ome_file_are_not_joined(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(OTHER, metadata={"axes": "ZYX"})
        file.write(TRUTH, metadata={"axes": "ZYX"})
    with pytest.raises(InputError, match="2 series"):
        open_scan(path)
    np.testing.assert_array_equal(read(path, channel=1), TRUTH)


@pytest.mark.parametrize("in_names", [False, True])
def test_the_files_of_a_folder_may_hold_channels(tmp_path, in_names):
    for view, pair in enumerate(np.stack([OTHER, TRUTH], axis=1)):
        if in_names:
            tifffile.imwrite(tmp_path / f"z{view}_c1.tif", pair[0])
            tifffile.imwrite(tmp_path / f"z{view}_c2.tif", pair[1])
        else:
            tifffile.imwrite(tmp_path / f"z{view}.tif", pair, imagej=True)
    with pytest.raises(InputError, match=r"2 channels.*channel=N"):
        open_scan(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, channel=1), TRUTH)


def test_the_channel_applies_to_a_flat_that_has_several(tmp_path):
    pairs = np.stack([WORDS // 2, WORDS], axis=1)
    tifffile.imwrite(tmp_path / "a.tif", pairs, imagej=True)
    flat = np.stack([np.full((6, 48), level, "u2") for level in (3e4, 6e4)])
    tifffile.imwrite(tmp_path / "flat.tif", flat, imagej=True)
    scan = open_scan(
        tmp_path / "a.tif", DEGREES, flat=tmp_path / "flat.tif", channel=1, background="none"
    )
    np.testing.assert_allclose(values_of(scan), TRUTH, atol=1e-3)


def test_a_channel_of_a_plain_scan_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", TRUTH)
    for channel, message in ((1, "Remove channel"), (-1, "whole numbers"), ("red", "whole")):
        with pytest.raises(InputError, match=message):
            open_scan(tmp_path / "a.npy", channel=channel)


@pytest.mark.parametrize(
    ("stated", "size"), [({}, (0.5, "um")), ({"PhysicalSizeXUnit": "nm"}, (0.5, "nm"))]
)
def test_ome_gives_the_pixel_size(tmp_path, stated, size):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.5} | stated
    tifffile.imwrite(tmp_path / "a.ome.tif", TRUTH, metadata=metadata)
    scan = open_scan(tmp_path / "a.ome.tif", DEGREES)
    assert (scan.geometry.pixel_size, scan.length_unit) == size
