"""Users' scans: read their files and prepare line integrals. Free of torch. See docs/scans.md."""

from tomocal.scans.opening import open_scan, scan_from_arrays
from tomocal.scans.prepared import PreparedScan
from tomocal.scans.settings import ScanSettings

__all__ = ["PreparedScan", "ScanSettings", "open_scan", "scan_from_arrays"]
