defaults:
  - command
  - simulation
  - _self_
  - data: lodopab
  - operator: parallel
  - noise: default
  - reconstructor: unet
  - method: consistency
  - representation: spline
  - logger: wandb
  - approach: null
  - experiment: null

name: evaluate  # heads this run's section of a report
out: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}  # scans already finished there are skipped
split: test

hydra:
  help:
    header: |-
      tomocal evaluate: simulate, calibrate and score test images.
      Groups: data=lodopab|brats|images, operator=parallel|odl|tilt|fan|cone|laminography|result,
      method=consistency|direct|alternating_tv|perturbed_unet|adaptation,
      representation=spline|field|spline_paper|field_paper,
      reconstructor=unet|fbp|least_squares, noise=default|angles|detector|both|shifts|pose,
      logger=wandb|none
