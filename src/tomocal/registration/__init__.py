"""Rough matching of a tilt series' views, before any fit. Free of torch."""
