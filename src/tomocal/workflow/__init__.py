"""From a prepared scan to its calibration, reconstruction and corrected projections."""

from tomocal.workflow.scan_fit import ScanFit, apply_geometry, calibrate_scan
from tomocal.workflow.slabs import corrected_slabs, reconstruct_slabs

__all__ = ["ScanFit", "apply_geometry", "calibrate_scan", "corrected_slabs", "reconstruct_slabs"]
