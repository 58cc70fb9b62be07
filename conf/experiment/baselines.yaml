# @package _global_
# The paper's two representations and the direct method, beside three published baselines.
defaults:
  - override /noise: angles

name: baselines
out: outputs/${name}
data:
  limit: 25

hydra:
  sweeper:
    params:
      approach: spline,field,direct,alternating_tv,perturbed_unet,adaptation
      noise.angle_snr: 25,35
