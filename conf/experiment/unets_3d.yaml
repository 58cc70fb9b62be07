# @package _global_
# For `tomocal train`: a 3D Unet for each noise level.
defaults:
  - override /data: brats
  - override /operator: tilt
  - override /recipe: paper_3d

out: outputs/unets

hydra:
  sweeper:
    params:
      noise.measurement_snr: 30,35,40,45,50
