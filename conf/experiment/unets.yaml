# @package _global_
# For `tomocal train`: a 2D Unet for each number of views and noise level.
defaults:
  - override /recipe: paper

out: outputs/unets
data:
  limit: 35000

hydra:
  sweeper:
    params:
      operator.views: 90,120
      noise.measurement_snr: 30,35,40,45,50
