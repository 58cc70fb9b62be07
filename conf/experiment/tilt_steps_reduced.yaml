# @package _global_
# `tilt_steps` at a size that two cores finish, with the tuned representations.
defaults:
  - tilt_steps
  - _self_

name: tilt_steps_reduced
data:
  limit: 10
reconstructor:
  folders: []

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      noise.measurement_snr: 35
      noise.angle_snr: 35
