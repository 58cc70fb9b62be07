defaults:
  - command
  - _self_
  - data: lodopab
  - operator: parallel
  - recipe: default
  - trainer: default
  - logger: wandb
  - experiment: null

out: outputs/train/${now:%Y-%m-%d_%H-%M-%S}  # an unfinished run there resumes
overwrite: false  # start afresh, replacing the run in `out`
seed: 0
progress: true
credit: null  # words on the training data, stored in the weights
noise:
  measurement_snr: [30, 50]  # dB: one level, or a range to draw from
unet:
  features: 16
  poolings: null  # 4 in 2D, 3 in 3D
  initial: null  # weights to start from, which also fix the size: a file, or `shipped`

hydra:
  help:
    header: |-
      tomocal train: train a Unet on simulated scans.
      Groups: data=lodopab|brats|images, operator=parallel|odl|tilt,
      recipe=default|slabs|fine_tune|paper|paper_3d, trainer=default|ddp, logger=wandb|none
