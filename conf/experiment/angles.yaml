# @package _global_
# Measurement noise against view angle error, at 90 and 120 views.
defaults:
  - override /noise: angles

name: angles
out: outputs/${name}
data:
  limit: 25
reconstructor:
  folders: [outputs/unets]

hydra:
  sweeper:
    params:
      approach: spline_paper,field_paper,direct
      operator.views: 90,120
      noise.measurement_snr: 30,35,40,45,50
      noise.angle_snr: 25,30,35,40,45
