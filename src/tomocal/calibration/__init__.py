"""Recovering a scan's geometry from the scan itself."""
