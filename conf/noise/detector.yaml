defaults:
  - default
  - _self_

detector_snr: 35
