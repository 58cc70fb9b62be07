# @package _global_
# The detector error of one image over the steps.
defaults:
  - override /noise: detector

name: detector_steps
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
      noise.detector_snr: 25,35,45
