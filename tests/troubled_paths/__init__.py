"""Seeded scans along a helix, a saddle, or a circle and a line, and a judge of their calibration.

Rays are marched as for `troubled_cones`, so nothing here shares code with the solver.
"""

from troubled_paths.cases import KINDS, kinds_of, make_case, name_of
from troubled_paths.scoring import run_case

__all__ = ["KINDS", "kinds_of", "make_case", "name_of", "run_case"]
