# @package _global_
# `angles` at a size that two cores finish, with the tuned representations.
defaults:
  - angles
  - _self_

name: angles_reduced
data:
  limit: 10
reconstructor:
  folders: [outputs/unets_reduced]

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      noise.measurement_snr: 35,45
      noise.angle_snr: 25,35
