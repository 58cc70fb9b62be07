"""Seeded scans of objects that deform, and a judge of their calibration.

Rays are marched through tabulated displacements, so nothing here shares code with the solver.
"""

from moving_scans.cases import KINDS, kinds_of, make_case, name_of
from moving_scans.scoring import run_case

__all__ = ["KINDS", "kinds_of", "make_case", "name_of", "run_case"]
