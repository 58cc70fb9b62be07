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
