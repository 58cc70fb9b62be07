defaults:
  - command
  - measured_scan
  - _self_
  - operator: measured
  - method: direct
  - representation: spline

estimate: null  # such as [centre,angles,shifts]; by default, what suits the scan
centre: null  # the nominal column of the rotation axis; by default, the middle
out: outputs/calibrate/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |-
      Calibrate and reconstruct your own scan.

        tomocal calibrate scan=FILE [angles=FILE] [flat=FILE dark=FILE] [out=DIR]
        tomocal calibrate scan=FILE estimate=[centre] rows=[100,200] format=mrc
        tomocal calibrate -m scan=FOLDER bin=8 thickness=auto format=mrc out=DIR
        tomocal calibrate scan=FILE operator=cone operator.source_origin=MM \
            operator.source_detector=MM operator.pixel_size=MM
