# The paper's 2D scanner: parallel beam over 180°.
_target_: tomocal.datasets.scanner.Scanner
size: 128
views: 90
backend: native  # or odl
