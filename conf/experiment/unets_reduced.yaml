# @package _global_
# For `tomocal train`: the shipped 2D Unet, briefly adapted to more views.
defaults:
  - override /recipe: fine_tune

out: outputs/unets_reduced
data:
  limit: 64
unet:
  initial: shipped

hydra:
  sweeper:
    params:
      operator.views: 120,180
