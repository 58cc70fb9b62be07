"""RTK's nine numbers for a view, from and to the vectors of `paths`.

RTK turns about its Y, which is our z, and its Z is our −y. The detector's middle is the origin of
its projections, and a source-to-detector distance of 0 stands for parallel rays.
"""

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]

ANGLES = "GantryAngle", "OutOfPlaneAngle", "InPlaneAngle"
SOURCE = "SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance"
DETECTOR = "ProjectionOffsetX", "ProjectionOffsetY", "SourceToDetectorDistance"
_TO_RTK = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])


def vectors_from_rtk(numbers: Mapping[str, Array], pixel: tuple[float, float]) -> Array:
    """For pixels of this (width, height)."""
    angles, source, middle = (
        np.stack([numbers[name] for name in names], 1) for names in (ANGLES, SOURCE, DETECTOR)
    )
    first = source if middle[:, 2].any() else np.tile([0.0, 0.0, 1.0], (len(source), 1))
    middle[:, 2] = source[:, 2] - middle[:, 2]
    steps = np.broadcast_to(np.eye(2, 3) * np.reshape(pixel, (2, 1)), (len(source), 2, 3))
    turned = np.concatenate([first[:, None], middle[:, None], steps], axis=1)
    return turned @ Rotation.from_euler("YXZ", angles, degrees=True).as_matrix().mT @ _TO_RTK


def rtk_of_cone(vectors: Array, pixel_width: float) -> tuple[dict[str, Array], Array]:
    """The numbers, and the (view, 3, 4) matrices by which RTK checks them."""
    source, middle, across, down = (vectors @ _TO_RTK.T).swapaxes(0, 1)
    widths = np.linalg.norm(across, axis=1, keepdims=True)
    middle = source + (middle - source) * pixel_width / widths
    across, normal = across / widths, np.cross(across, down)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    frames = np.stack([across, np.cross(normal, across), normal], axis=2)
    with warnings.catch_warnings(action="ignore"):  # A flat detector has many equal answers.
        angles = Rotation.from_matrix(frames).as_euler("YXZ", degrees=True) % 360
    source, middle = ((frames.mT @ one[..., None])[..., 0] for one in (source, middle))
    middle[:, 2] = source[:, 2] - middle[:, 2]
    lens = np.eye(3) * -middle[:, 2:, None]
    lens[..., 2] = np.column_stack([(source - middle)[:, :2], np.ones(len(source))])
    matrices = lens @ np.concatenate([frames.mT, -source[..., None]], axis=2)
    values = np.hstack([angles, source, middle]).T
    return dict(zip((*ANGLES, *SOURCE, *DETECTOR), values, strict=True)), matrices
