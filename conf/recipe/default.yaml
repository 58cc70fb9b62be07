# Small batches and one cycle: made to converge soon on a CPU.
_target_: tomocal.training.recipe.Recipe
epochs: 16
batch_size: 2
learning_rate: 1.5e-3
schedule: one_cycle  # or constant
loss: snr  # the mean of each image's error in dB, or mse
augment: true  # flips and quarter turns
disc_fraction: 0.15  # the share of images masked to a disc
fine_fraction: 0.3  # the share of batches scanned at data.size instead of operator.size
frozen_norm_fraction: 0.4  # the last share of steps, which keeps batch norm's statistics fixed
slab: null  # in 3D, train on this many neighbouring slices of each volume
