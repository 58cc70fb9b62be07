# @package _global_
# View angle and detector error together, at the same SNR.
defaults:
  - override /noise: both

name: both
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
      noise.angle_snr: 25,30,35,40,45
