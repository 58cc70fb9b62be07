# Every GPU of a node, with mixed precision. recipe.batch_size is per process.
defaults:
  - default
  - _self_

strategy: ddp
devices: auto
num_nodes: 1
precision: 16-mixed
