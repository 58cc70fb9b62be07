# @package _global_
# `detector_steps` at a size that two cores finish, with the tuned representations.
defaults:
  - detector_steps
  - _self_

name: detector_steps_reduced
data:
  limit: 10
reconstructor:
  folders: []

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      noise.measurement_snr: 45
      noise.detector_snr: 35
