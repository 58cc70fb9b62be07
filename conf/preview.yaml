# All of calibrate's settings, so that one word turns the one command into the other.
defaults:
  - calibrate
  - _self_

out: outputs/preview/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |-
      See how your scan is understood: a view, a sinogram, and a slice over a sweep of the axis.
      The settings of the fit and of the result are accepted, and have no effect.

        tomocal preview scan=FILE [angles=FILE] [flat=FILE dark=FILE] [out=DIR]
