# @package _global_
# For `tomocal train`: the further Unets of `more_views`.
defaults:
  - unets
  - _self_

hydra:
  sweeper:
    params:
      operator.views: 110,130,150,180
      noise.measurement_snr: 35
