# @package _global_
# 3D: measurement noise against tilt angle error.
defaults:
  - override /data: brats
  - override /operator: tilt
  - override /noise: angles

name: tilt
out: outputs/${name}
data:
  limit: 15
reconstructor:
  folders: [outputs/unets]

hydra:
  sweeper:
    params:
      approach: spline_paper,field_paper,direct
      noise.measurement_snr: 30,35,40,45,50
      noise.angle_snr: 25,30,35,40,45
