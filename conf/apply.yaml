defaults:
  - command
  - measured_scan
  - _self_
  - operator: measured

geometry: ???  # a folder written by `tomocal calibrate`
out: outputs/apply/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |-
      Reconstruct a scan with a geometry saved earlier.

        tomocal apply scan=FILE geometry=DIR [out=DIR]
