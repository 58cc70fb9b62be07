# A fan beam with a flat detector. Both distances are from the
# source. Lengths are in mm unless length_unit is set; null takes the value in the scan's file.
defaults:
  - measured
  - _self_

beam: fan

# For `train` and `evaluate` alone, where lengths are pixels and null takes a usual value.
_target_: tomocal.datasets.scanner.VolumeScanner
size: 128
views: 180
backend: native
