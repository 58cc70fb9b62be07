# @package _global_
defaults:
  - override /method: perturbed_unet
