# For `calibrate` and `apply`: a circular cone beam with a flat detector. The settings are the fan's.
defaults:
  - measured
  - _self_

beam: cone
