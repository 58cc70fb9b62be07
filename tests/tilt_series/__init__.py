"""Simulated tilt series and their scoring, in IMOD's conventions. Nothing here uses tomocal."""
