# @package _global_
# Measurement noise against detector error.
defaults:
  - override /noise: detector

name: detector
out: outputs/${name}
data:
  limit: 25
reconstructor:
  folders: [outputs/unets]

hydra:
  sweeper:
    params:
      approach: spline_paper,field_paper,direct
      noise.measurement_snr: 30,35,40,45,50
      noise.detector_snr: 25,30,35,40,45
