"""Figures, HTML reports and logging callbacks."""
