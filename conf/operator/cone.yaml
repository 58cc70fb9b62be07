# A circular cone beam with a flat detector. A measured scan takes the fan's settings.
defaults:
  - measured
  - _self_

beam: cone

# For `train` and `evaluate` alone, where lengths are voxels and null takes a usual value.
_target_: tomocal.datasets.scanner.VolumeScanner
size: 64
slices: null
views: 90
backend: native
