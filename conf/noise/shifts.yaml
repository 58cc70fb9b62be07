defaults:
  - default
  - _self_

centre_px: 3
shift_sd_px: 2
