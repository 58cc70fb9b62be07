"""Reconstruction under total variation, with its strength chosen on held-out views."""

from tomocal.reconstructors.regularised.primal_dual import Problem, effort, regularised
from tomocal.reconstructors.regularised.strength import FEWEST_VIEWS, Trial, choose_strength

__all__ = ["FEWEST_VIEWS", "Problem", "Trial", "choose_strength", "effort", "regularised"]
