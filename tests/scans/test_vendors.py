import pickle
import shutil

import closed_forms
import numpy as np
import olefile
import pytest
import tifffile
from scan_phantoms import mentions
from scanner_folders import (
    BRUKER,
    FOLDERS,
    NIKON,
    TESCAN,
    WAYGATE,
    absorption,
    nikon,
    write_folder,
    write_images,
)

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam
from tomocal.geometry.landmarks import pixels_of
from tomocal.scans import open_scan
from tomocal.scans.collection import scans_in
from tomocal.scans.readers.vendors import read_acquisition
from tomocal.workflow import calibrate_scan

# The distances, the pitch and the voxel size that the file states, the views and the last angle.
SAMPLES = {
    "nikon_a/*.xtekct": (33.97571, 679.5143, 0.4, 0.02, 1570, 360.8379),
    "nikon_b/*.xtekct": (76.71925, 1127.464, 0.2, 0.01360917, 3142, 365.7329),
    "nikon_laminography/*.xtekct": (392.0726, 967.321, 0.254, 0.1029508, 2512, 359.8535),
    "bruker_1173/*.log": (197.738, 364, 0.049417, 0.02684486, 1200, 239.8),
    "bruker_1272/*.log": (200.709, 270.9883, 0.02673, 0.01979772, 471, 188),
    "waygate_a/*.pca": (57.6625, 807.1353, 0.2, 0.01428819, 900, 359.6),
    "waygate_b/*.pca": (27.72925, 807.1353, 0.2, 0.00687103, 1900, 359.811),
    "tescan/Acq*": (150, 600, 0.3, 0.075, 1440, 359.75),
    "tescan/scan*": (150, 600, 0.3, 0.075, 1440, 359.75),
    "rx/*.xml": (306.416, 807.249, 0.15, 0.056937, 1120, 359.6786),
}


@pytest.mark.parametrize("pattern", SAMPLES)
def test_a_scanners_own_file_gives_its_geometry(pattern, real_data):
    scan = read_acquisition(next((real_data / "vendor_files").glob(pattern)))
    found = scan.source_origin, scan.source_detector, scan.pixel_size, scan.voxel_size
    assert (*found, scan.views, scan.angles_deg[-1]) == pytest.approx(SAMPLES[pattern], rel=2e-5)
    assert scan.other_pixel_size in (None, pytest.approx(scan.pixel_size, rel=0.015))


@pytest.mark.parametrize(
    ("encoding", "mark"), [("cp1252", "."), ("utf-16", ","), ("utf-8-sig", ",")]
)
@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_opens_as_a_cone_beam(name, encoding, mark, tmp_path):
    text, pattern, first = FOLDERS[name]
    (tmp_path / name).write_text(text.replace(".", mark), encoding, newline="\r\n")
    write_images(tmp_path, pattern, first)
    tifffile.imwrite(tmp_path / "bone_arc.tif", np.zeros((3, 3), "u2"))
    for scan in (open_scan(tmp_path), open_scan(tmp_path / name)):
        assert scan.geometry.fan == ConeBeam(250.5, 1002)
        assert (scan.geometry.pixel_size, scan.length_unit) == (pytest.approx(0.2), "mm")
        assert np.diff(scan.geometry.angles_deg).tolist() == [-30 if "xtek" in name else 30] * 11
        assert np.abs(scan.read()[0] - [absorption(view) for view in range(12)]).max() < 0.01
        assert not scan.warnings
    assert not scans_in(tmp_path)


def test_logged_angles_go_by_the_images_numbers(tmp_path):
    lines = [f"{k + 1}\t{30.25 * k:08.4f}\t1,5".replace(".", ",") for k in range(13)]
    (tmp_path / "_ctdata.txt").write_text(
        "\n".join(["Projections", "12\t1", "No\tAngle(deg)", *lines])
    )
    scan = open_scan(nikon(tmp_path, views=[0, 1, 2, *range(4, 12)]))
    assert scan.geometry.angles_deg[2:4].tolist() == [-60.5, -121]
    assert "missing: view 3" in scan.warnings[0]


@pytest.mark.parametrize("log", ["", "No\tAngle(deg)\n1\t0.5\n2\t31", "No\tAngle(deg)"])
def test_a_log_that_gives_too_few_angles_is_not_dropped_quietly(log, tmp_path):
    (tmp_path / "_ctdata.txt").write_text(log)
    scan = open_scan(nikon(tmp_path))
    assert np.diff(scan.geometry.angles_deg).tolist() == [-30] * 11
    assert "_ctdata.txt does not list 12 angles" in scan.warnings[0]


@pytest.mark.parametrize(("columns", "rows", "factor"), [(48, 20, 2), (47, 19, 2), (740, 304, 30)])
def test_renamed_and_binned_images_are_recognised(columns, rows, factor, tmp_path):
    text = NIKON.replace("X=24", f"X={columns}").replace("Y=10", f"Y={rows}")
    (tmp_path / "cube.xtekct").write_text(text)
    write_images(tmp_path, "other{}.TIF", 1)
    scan = open_scan(tmp_path)
    assert scan.geometry.pixel_size == 0.2 * factor and f"binned by {factor}" in scan.warnings[0]


def test_tescans_fields_are_used(tmp_path):
    (tmp_path / "scan settings.txt").write_text(TESCAN)
    for view in range(12):
        counts = 900 + 20000 * np.exp(-absorption(view))
        tifffile.imwrite(tmp_path / f"scan_{view:06}.tif", counts.astype("u2"))
    for name, level in (("di", 900), ("io", 20900)):
        tifffile.imwrite(tmp_path / f"{name}000000.tif", np.full((10, 24), level, "u2"))
    assert np.abs(open_scan(tmp_path).read()[0][0] - absorption(0)).max() < 0.002


def test_settings_overrule_the_file(tmp_path):
    assert open_scan(nikon(tmp_path), beam="parallel").geometry.fan is None
    assert open_scan(tmp_path, rows=5).geometry.fan == FanBeam(250.5, 1002)
    assert open_scan(tmp_path, rows=[0, 8]).geometry.shift_v_px[0] == 1
    leaning = open_scan(tmp_path, beam="laminography", lean_deg=30, source_detector=900).geometry
    assert (leaning.fan, leaning.lean_deg) == (ConeBeam(250.5, 900), 30)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SrcToObject=250.5", "", "lacks SrcToObject"),
        ("=1002.0", "=far", "SrcToDetector as 'far'"),
        ("=1002.0", "=100", "no scanner has"),
        ("Projections=12", "Projections=0", "must be positive"),
        ("Projections=12", "Projections=1e12", "limit"),
        ("Projections=12", "Projections=12.5", "whole number"),
        ("Projections=12", "Projections=12\nProjections=11", "both '12' and '11'"),
        ("PixelSizeX=0.2", "PixelSizeX=1e-300", "no scanner has"),
    ],
)
def test_a_damaged_file_is_named(old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"cube.xtekct.*{message}"):
        open_scan(nikon(tmp_path, NIKON.replace(old, new)))


def test_doubts_about_a_folder_are_raised(tmp_path):
    with pytest.raises(InputError, match="no numbered TIFF"):
        open_scan(nikon(tmp_path, views=[]))
    assert "disagree" in open_scan(nikon(tmp_path, NIKON.replace("=0.05", "=0.07"))).warnings[0]
    (tmp_path / "part7.pca").write_text(WAYGATE)
    with pytest.raises(InputError, match="several scans"):
        open_scan(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pixel_size": 1e-300}, "No scanner has pixels of 1e-300 mm"),
        ({"source_detector": 1e300}, "magnification"),
        ({"beam": "laminography", "lean_deg": 89.9}, "89.9° is past the limit"),
    ],
)
def test_absurd_settings_are_refused_before_any_work(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        open_scan(nikon(tmp_path), **settings)


@pytest.mark.parametrize("line", ["Camera Offset=ON", "Scanning Trajectory=SPIRAL"])
def test_scans_that_cannot_be_read_are_refused_by_name(line, tmp_path):
    (tmp_path / "bone_.log").write_text(f"{BRUKER}{line}\n")
    write_images(tmp_path, "bone_{:04}.tif", 1)
    for scan in (tmp_path, tmp_path / "bone_.log"):
        with pytest.raises(InputError, match=line.partition("=")[2]):
            open_scan(scan)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("cube.xtekct", "Voxel", "DetectorPixelSizeY=0.25\nVoxel"),
        ("part7.pca", "Voxel", "PixelsizeX=0.2\nPixelsizeY=0.25\nVoxel"),
        ("bone_.log", "[Acq", "CameraXYRatio=1.25\n[Acq"),
        ("unireconstruction.xml", 'X="0.05"', 'X="0.05" Y="0.0625"'),
    ],
)
def test_pixels_that_are_not_square_are_read(name, old, new, tmp_path):
    scan = open_scan(write_folder(tmp_path, name, FOLDERS[name][0].replace(old, new)))
    assert scan.geometry.pixel_aspect == pytest.approx(1.25)


def test_brukers_connected_scans_are_read_as_one(real_data, tmp_path):
    for log in (real_data / "vendor_files/bruker_connected").iterdir():
        shutil.copyfile(log, tmp_path / log.name)
    for part in range(5):
        write_images(tmp_path, f"Tooth021~0{part}{{:08}}.tif", 0, range(0, 482, 100))
    for name in ("", "Tooth021.log"):
        scan = open_scan(tmp_path / name)
        assert [part.position for part in scan.parts] == [35, 42.727, 50.456, 58.183, 65.911]
    assert scan.geometry.views == 25 and open_scan(tmp_path / "Tooth021~03.log").geometry.views == 5
    assert scans_in(tmp_path) == [] and scans_in(tmp_path / "*.log") == [tmp_path / "Tooth021.log"]
    (tmp_path / "Tooth021~04.log").unlink()
    assert mentions(open_scan(tmp_path).warnings, "in 5 parts", "not found: Tooth021~04.log")


def test_waygates_multiscan_is_read_as_one_if_its_parts_are_there(tmp_path):
    path = write_folder(tmp_path, "part7.pca", WAYGATE + "[Multiscan]\nActive=1\nNrScans=2\n")
    assert mentions(open_scan(path).warnings, "in 2 parts", "scan 1, scan 2")
    for name in ("part7_a.pca", "part7_b.pca"):
        (tmp_path / name).write_text(WAYGATE)
        write_images(tmp_path, name[:-4] + "{:05}.tif", 1)
    assert [len(open_scan(one).parts) for one in (path, tmp_path)] == [2, 2]


def test_several_references_serve_as_one_does(real_data):
    one, several = (
        open_scan(real_data / f"awkward_files/{name}.txrm")
        for name in ("one_reference", "several_references")
    )
    assert "Flat field: 3 frames." in several.notes
    assert closed_forms.relative(several.read()[0], one.read()[0]) < 0.01


def cil_position(point, degrees, source_origin, source_detector):
    """Across the detector, in the Core Imaging Library's frame: the object turns about +z."""
    turned = complex(*point) * np.exp(1j * np.radians(degrees))
    return turned.real * source_detector / (source_origin + turned.imag)


def our_position(point, geometry):
    column = pixels_of(geometry, np.array([*point, 0])[:, None])[:, 0, 0]
    return (column - geometry.centre_px) * geometry.pixel_size


def test_nikons_signs_are_those_of_cils_reader(tmp_path):
    # It takes 180° less the angles, and images whose first pixel is at the top right.
    theirs = -cil_position((0.3, 0.4), 180 - (5.5 + 30 * np.arange(12)), 250.5, 1002)
    ours = our_position((0.3, -0.4), open_scan(nikon(tmp_path)).geometry)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    # Its ObjectTilt lifts the rays toward the first row.
    assert open_scan(nikon(tmp_path, NIKON + "ObjectTilt=30\n")).geometry.lean_deg == -30


def test_a_well_aligned_zeiss_cone_is_unchanged(real_data, tmp_path):
    path = shutil.copyfile(real_data / "awkward_files/one_reference.txrm", tmp_path / "a.txrm")
    # This simulated sample turns our way. A scanner would label the same views in reverse.
    with olefile.OleFileIO(path, write_mode=True) as file:
        stored = -np.frombuffer(file.openstream("ImageInfo/Angles").read(), "<f4")
        file.write_stream("ImageInfo/Angles", stored.tobytes())
    geometry = open_scan(path).geometry
    theirs = cil_position((0.3, 0.4), stored.astype(float), *vars(geometry.fan).values())
    np.testing.assert_allclose(our_position((0.3, 0.4), geometry), theirs, atol=1e-9)
    scan = open_scan(path, bin=2)
    found = calibrate_scan(scan, estimate=["centre"], reconstruction="fbp").calibration
    assert found.verdict == "unchanged" and not any(one.kept for one in found.decisions)


def test_a_txrm_gives_its_images_and_geometry(real_data, tmp_path):
    path = shutil.copyfile(
        next((real_data / "vendor_files/zeiss").iterdir()), tmp_path / "chip.txrm"
    )
    scan = open_scan(path, signal="line_integrals", background="none", zingers=False)
    assert scan.geometry.fan is None and scan.geometry.shape == (7, 256, 256)
    assert scan.geometry.angles_deg == pytest.approx(np.arange(-45, 46, 15), abs=0.03)
    assert (scan.geometry.pixel_size, scan.length_unit) == (pytest.approx(0.1557895), "um")
    with olefile.OleFileIO(path, write_mode=True) as file:
        last = np.frombuffer(file.openstream("ImageData1/Image7").read(), "<u2").reshape(256, 256)
        for end, distance in (("S", -20), ("D", 60)):
            file.write_stream(f"ImageInfo/{end}toRADistance", np.full(7, distance, "<f4").tobytes())
    assert np.array_equal(pickle.loads(pickle.dumps(scan)).read()[0][6], last)
    cone = open_scan(path).geometry
    assert cone.fan == ConeBeam(20, 80) and cone.pixel_size_at_axis == pytest.approx(1.557895e-4)
