# The paper's 3D recipe.
defaults:
  - paper
  - _self_

batch_size: 16
augment: true
