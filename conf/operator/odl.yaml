# The 2D scanner, computed by ODL and ASTRA.
defaults:
  - parallel
  - _self_

backend: odl
