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
  photons: null  # in each pixel of the empty beam: Poisson noise instead
  angle_snr: null  # dB, or a range: train on wrong angles, for approach=perturbed_unet
unet:
  features: 16
  poolings: null  # 4 in 2D, 3 in 3D
  data_steps: null  # steps towards the data before the network; half as many follow it
  initial: null  # weights to start from, which also fix the size: a file, a name, or `shipped`

hydra:
  help:
    header: |-
      tomocal train: train a Unet on simulated scans.
      Groups: data=lodopab|brats|images, operator=parallel|odl|tilt|fan|cone|laminography|result,
      recipe=default|slabs|fine_tune|paper|paper_3d, trainer=default|ddp, logger=wandb|none
