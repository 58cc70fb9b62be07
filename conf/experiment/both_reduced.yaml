# @package _global_
# `both` at a size that two cores finish, with the tuned representations.
defaults:
  - both
  - _self_

name: both_reduced
data:
  limit: 10
reconstructor:
  folders: []

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      noise.measurement_snr: 35
      noise.angle_snr: 30,40
