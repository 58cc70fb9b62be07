# @package _global_
defaults:
  - override /method: consistency
  - override /representation: spline
