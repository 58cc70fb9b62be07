defaults:
  - command
  - simulation
  - _self_
  - operator: parallel
  - noise: angles
  - reconstructor: unet
  - method@methods.direct: direct
  - method@methods.consistency: consistency
  - representation: spline
  - logger: none

name: demo
out: outputs/demo/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: "tomocal demo: miscalibrate a real CT slice, recover it with both methods, and report."
