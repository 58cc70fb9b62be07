# @package _global_
# The angle error of one image over the steps.
defaults:
  - override /noise: angles

name: angle_steps
out: outputs/${name}
data:
  limit: 1
reconstructor:
  folders: [outputs/unets]

hydra:
  sweeper:
    params:
      approach: spline_paper,field_paper,direct
      operator.views: 90,120
      noise.measurement_snr: 30,40,50
      noise.angle_snr: 25,35,45
