# @package _global_
# `detector` at a size that two cores finish, with the tuned representations.
defaults:
  - detector
  - _self_

name: detector_reduced
data:
  limit: 10
reconstructor:
  folders: []

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      noise.measurement_snr: 35
      noise.detector_snr: 30,40
