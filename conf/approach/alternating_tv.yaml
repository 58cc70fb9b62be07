# @package _global_
defaults:
  - override /method: alternating_tv
