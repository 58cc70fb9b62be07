"""A calibrated scan: its files, and exports to other tools. Free of torch. See docs/results.md."""

from tomocal.results.loading import load
from tomocal.results.result import Result

__all__ = ["Result", "load"]
