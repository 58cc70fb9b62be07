defaults:
  - default
  - _self_

angle_snr: 35
