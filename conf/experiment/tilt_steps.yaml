# @package _global_
# 3D: the tilt error of one volume over the steps.
defaults:
  - override /data: brats
  - override /operator: tilt
  - override /noise: angles

name: tilt_steps
out: outputs/${name}
data:
  limit: 1
reconstructor:
  folders: [outputs/unets]

hydra:
  sweeper:
    params:
      approach: spline_paper,field_paper,direct
      noise.measurement_snr: 30,40,50
      noise.angle_snr: 25,35,45
