"""Seeded scans with known geometry and users' troubles, and a judge of their calibration.

Nothing here shares code with the solver: ASTRA projects, and only `run_case` calls tomocal.
"""

from troubled_scans.cases import Case, Truth, make_case
from troubled_scans.kinds import CAUSES, KINDS, kinds_of, name_of
from troubled_scans.scoring import OUTCOMES, Score, run_case, score

__all__ = [
    "CAUSES",
    "KINDS",
    "OUTCOMES",
    "Case",
    "Score",
    "Truth",
    "kinds_of",
    "make_case",
    "name_of",
    "run_case",
    "score",
]
