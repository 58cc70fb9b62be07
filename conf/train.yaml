defaults:
  - command
  - _self_
  - data: lodopab
  - operator: parallel
  - recipe: default
  - trainer: default

out: outputs/train/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
progress: true
credit: ""
noise:
  measurement_snr: [30, 50]
unet:
  features: 16
  poolings: 4
