"""Seeded cone-beam and laminography scans with users' troubles, and a judge of their calibration.

The rays are written out from the conventions and marched through finer voxels, so nothing here
shares code with the solver. Only `run_case` calls tomocal.
"""

from troubled_cones.cases import KINDS, kinds_of, make_case, name_of
from troubled_cones.scoring import landmark_error, run_case

__all__ = ["KINDS", "kinds_of", "landmark_error", "make_case", "name_of", "run_case"]
