# For `calibrate` and `apply`: a fan beam with a flat detector. Both distances are from the
# source. Lengths are in mm unless length_unit is set; null takes the value in the scan's file.
defaults:
  - measured
  - _self_

beam: fan
