# 3D on a CPU: slabs of each volume, since a tilt series' artefacts lie within the slices.
defaults:
  - default
  - _self_

epochs: 16
loss: mse
learning_rate: 4e-3
disc_fraction: 0
fine_fraction: 0
frozen_norm_fraction: 0.3
slab: 16
