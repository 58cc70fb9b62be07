# A stage that wobbles in every way.
defaults:
  - default
  - _self_

sort_angles: false
pose_sd_deg: 1
shift_sd_px: 2
shift_along_sd_px: ${.shift_sd_px}
