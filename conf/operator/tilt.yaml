# The paper's 3D scanner: a parallel-beam tilt series of a cube.
_target_: tomocal.datasets.scanner.Scanner
size: 64
views: 60
max_tilt_deg: 60
backend: native  # or odl
