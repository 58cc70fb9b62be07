# A short adaptation of trained weights (unet.initial) to another geometry or noise level.
defaults:
  - default
  - _self_

epochs: 1
learning_rate: 1e-4
frozen_norm_fraction: 1
