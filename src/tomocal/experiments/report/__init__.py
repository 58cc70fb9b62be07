"""Figures and tables from a run or a sweep."""
