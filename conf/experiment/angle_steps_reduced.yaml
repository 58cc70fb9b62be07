# @package _global_
# `angle_steps` at a size that two cores finish, with the tuned representations.
defaults:
  - angle_steps
  - _self_

name: angle_steps_reduced
data:
  limit: 10
reconstructor:
  folders: []

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      operator.views: 90
      noise.measurement_snr: 35
      noise.angle_snr: 45
