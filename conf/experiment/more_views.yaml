# @package _global_
# Reconstruction from more views than measured, by their own Unet (null) or the 90-view one.
defaults:
  - override /noise: angles

name: more_views
out: outputs/${name}
data:
  limit: 25
reconstructor:
  folders: [outputs/unets]

hydra:
  sweeper:
    params:
      approach: spline_paper,field_paper,direct
      evaluated_views: 90,110,120,130,150,180
      reconstructor.trained_views: null,90
