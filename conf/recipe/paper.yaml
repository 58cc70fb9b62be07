# The paper's 2D recipe.
defaults:
  - default
  - _self_

epochs: 100
batch_size: 128
learning_rate: 1e-3
schedule: constant
loss: mse
augment: false
disc_fraction: 0
fine_fraction: 0
frozen_norm_fraction: 0
