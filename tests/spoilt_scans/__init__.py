"""Seeded scans whose geometry is easy and whose image is not, each with an unspoilt twin.

Nothing here shares code with the product: only `run_case` calls it.
"""

from spoilt_scans.cases import KINDS, Case, kinds_of, make_case, name_of
from spoilt_scans.scoring import calibrated, run_case, snr_db

__all__ = ["KINDS", "Case", "calibrated", "kinds_of", "make_case", "name_of", "run_case", "snr_db"]
