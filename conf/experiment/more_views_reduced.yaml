# @package _global_
# `more_views` at a size that two cores finish, with the tuned representations.
defaults:
  - more_views
  - _self_

name: more_views_reduced
data:
  limit: 10
reconstructor:
  folders: [outputs/unets_reduced]

hydra:
  sweeper:
    params:
      approach: spline,field,direct
      evaluated_views: 180
