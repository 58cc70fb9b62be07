defaults:
  - default
  - _self_

angle_snr: 35
detector_snr: ${.angle_snr}
