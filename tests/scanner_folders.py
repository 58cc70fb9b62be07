"""Folders as laboratory scanners write them, with 12 views in steps of 30°."""

import numpy as np
import tifffile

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
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, (60000 * np.exp(-absorption(view, shape))).astype("u2"))


def nikon(folder, text=NIKON, **images):
    (folder / "cube.xtekct").write_text(text, "cp1252")
    write_images(folder, "Würfel 2_{:04}.tif", 1, **images)
    return folder


def write_folder(folder, name, text=None, **images):
    """The settings file `name` of FOLDERS, with its images."""
    usual, pattern, first = FOLDERS[name]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text or usual, "utf-8")
    write_images(folder, pattern, first, **images)
    return folder / name


def views_shown(scan):
    """Which of the views 0 to 6 each image is. Later ones look like their mirror in the turn."""
    candidates = np.array([absorption(view) for view in range(7)])
    return np.abs(scan.read()[0][:, None] - candidates).sum((2, 3)).argmin(1).tolist()
