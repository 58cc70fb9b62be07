"""RTK's projectors and FDK for a steady cone beam, on arrays in tomocal's conventions."""

import itk
import numpy as np
from itk import RTK as rtk

IMAGE = itk.Image[itk.F, 3]


class Rtk:
    """RTK turns about its Y, and its Z runs with our y's index."""

    def __init__(self, geometry, grid, slices, threads):
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
        self._scan, self._pitch = geometry, grid.pixel_size
        self._shape, cone = (slices, grid.size, grid.size), geometry.fan
        self._geometry = rtk.ThreeDCircularProjectionGeometry.New()
        for angle in geometry.angles_deg.tolist():
            self._geometry.AddProjection(cone.source_origin, cone.source_detector, angle)

    def project(self, volume):
        blank = self._views(np.zeros(self._scan.shape, "f4"))
        return self._run(
            rtk.JosephForwardProjectionImageFilter[IMAGE, IMAGE], blank, self._volume(volume)
        )

    def backproject(self, views):
        return self._to_volume(rtk.JosephBackProjectionImageFilter[IMAGE, IMAGE], views)

    def fdk(self, views):
        return self._to_volume(rtk.FDKConeBeamReconstructionFilter[IMAGE], views)

    def _to_volume(self, kind, views):
        blank = self._volume(np.zeros(self._shape, "f4"))
        return self._run(kind, blank, self._views(views)).transpose(1, 0, 2)

    def _run(self, kind, output, given):
        step = kind.New()
        step.SetInput(0, output)
        step.SetInput(1, given)
        step.SetGeometry(self._geometry)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    def _volume(self, values):
        image = itk.image_from_array(np.ascontiguousarray(values.transpose(1, 0, 2)))
        image.SetSpacing([self._pitch] * 3)
        image.SetOrigin([(1 - self._shape[axis]) / 2 * self._pitch for axis in (2, 0, 1)])
        return image

    def _views(self, values):
        image, scan = itk.image_from_array(values), self._scan
        image.SetSpacing([scan.pixel_size, scan.pixel_size, 1.0])
        image.SetOrigin(
            [-scan.centre_px * scan.pixel_size, (1 - scan.rows) / 2 * scan.pixel_size, 0]
        )
        return image


def write_geometry(vectors, path):
    """RTK finds its own nine numbers for ASTRA's `cone_vec`, as (view, 4, [x, y, z])."""
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for source, middle, *steps in vectors[..., [0, 2, 1]]:
        ways = [(step / np.linalg.norm(step)).tolist() for step in steps]
        points = [itk.Point[itk.D, 3](one.tolist()) for one in (source, middle)]
        assert geometry.AddProjection(*points, *map(itk.Vector[itk.D, 3], ways))
    rtk.write_geometry(geometry, str(path))


def sart(views, pixel_size, path, shape, lowest):
    """As (slice, y, x) in voxels of unit size, for a geometry file and centred projections."""
    projections = itk.image_from_array(views)
    projections.SetSpacing([pixel_size, pixel_size, 1.0])
    projections.SetOrigin([*((1 - side) / 2 * pixel_size for side in views.shape[:0:-1]), 0])
    blank = itk.image_from_array(np.zeros((shape[1], shape[0], shape[2]), "f4"))
    blank.SetOrigin([(1 - shape[2]) / 2, lowest, (1 - shape[1]) / 2])
    step = rtk.SARTConeBeamReconstructionFilter[IMAGE, IMAGE].New()
    step.SetInput(0, blank)
    step.SetInput(1, projections)
    step.SetGeometry(rtk.read_geometry(str(path)))
    step.SetNumberOfIterations(5)
    step.SetLambda(0.3)
    step.Update()
    return itk.array_from_image(step.GetOutput()).transpose(1, 0, 2)
