import pickle
import shutil

import numpy as np
import olefile
import pytest
import tifffile

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam
from tomocal.scans import open_scan
from tomocal.scans.collection import scans_in
from tomocal.scans.readers.vendors import read_acquisition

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
NIKON = """[XTekCT]
Name=Würfel 2
InputSeparator=_
SrcToObject=250.5
SrcToDetector=1002.0
DetectorPixelsX=24
DetectorPixelsY=10
DetectorPixelSizeX=0.2
VoxelSizeX=0.05
Projections=12
InitialAngle=5.5
AngularStep=30.0
WhiteLevel=60000
"""
BRUKER = """[System]
Camera Pixel Size (um)=100
[Acquisition]
Filename Prefix=bone_
Number of Files=   12
Camera binning=2x2
Camera to Source (mm)=1002.0
Object to Source (mm)=250.5
Image Pixel Size (um)=50.0
Rotation Step (deg)=30.000
"""
WAYGATE = """[Geometry]
FDD=1002.0
FOD=250.5
VoxelSizeX=0.05
[CalibValue]
NumberImages=18
[CT]
NumberImages=12
RotationSector=360.0
"""
TESCAN = """SDD : 1002.0
SOD : 250.5
Binned pixel size : 0.2
# projections: 12
Start angle : 0.0
Last angle : 360.0
"""
RX = """<?xml version='1.0' encoding='utf-8'?>
<unireconstruction><conebeam>
<volume_acquisition><voxelSize X="0.05"/></volume_acquisition>
<volume><voxelSize X="0.1"/></volume>
<profile turns="1" images="12"/>
<acquisitioninfo><geometry sdd="1002.0" sod="250.5"/></acquisitioninfo>
</conebeam></unireconstruction>
"""
FOLDERS = {
    "cube.xtekct": (NIKON, "Würfel 2_{:04}.tif", 1),
    "bone_.log": (BRUKER, "bone_{:08}.tif", 0),
    "part7.pca": (WAYGATE, "part7{:05}.tif", 1),
    "scan settings.txt": (TESCAN, "scan_{:06}.tif", 0),
    "unireconstruction.xml": (RX, "Proj/img{:05}.tif", 0),
}


def absorption(view, shape=(10, 24)):
    across = np.linspace(-1, 1, shape[1]) - 0.2 * np.cos(view * np.pi / 6)
    return np.tile(np.maximum(1 - (across / 0.5) ** 2, 0), (shape[0], 1))


def write_images(folder, pattern, first, views=range(13), shape=(10, 24)):
    for view in views:
        path = folder / pattern.format(first + view)
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, (60000 * np.exp(-absorption(view, shape))).astype("u2"))


def nikon(folder, text=NIKON, **images):
    (folder / "cube.xtekct").write_text(text, "cp1252")
    write_images(folder, "Würfel 2_{:04}.tif", 1, **images)
    return folder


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
        assert np.diff(scan.geometry.angles_deg).tolist() == [30] * 11
        assert np.abs(scan.read()[0] - [absorption(view) for view in range(12)]).max() < 0.01
        assert not scan.warnings
    assert not scans_in(tmp_path)


def test_logged_angles_go_by_the_images_numbers(tmp_path):
    lines = [f"{k + 1}\t{30.25 * k:08.4f}\t1,5".replace(".", ",") for k in range(13)]
    (tmp_path / "_ctdata.txt").write_text(
        "\n".join(["Projections", "12\t1", "No\tAngle(deg)", *lines])
    )
    scan = open_scan(nikon(tmp_path, views=[0, 1, 2, *range(4, 12)]))
    assert scan.geometry.angles_deg[2:4].tolist() == [60.5, 121]
    assert "missing: view 3" in scan.warnings[0]


@pytest.mark.parametrize("log", ["", "No\tAngle(deg)\n1\t0.5\n2\t31", '"1","0.5"\n' * 12])
def test_a_log_that_gives_too_few_angles_is_not_dropped_quietly(log, tmp_path):
    (tmp_path / "_ctdata.txt").write_text(log)
    scan = open_scan(nikon(tmp_path))
    assert np.diff(scan.geometry.angles_deg).tolist() == [30] * 11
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
