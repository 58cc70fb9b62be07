defaults:
  - command
  - _self_

dir: ???  # a run or a sweep
out: null  # DIR/report
overwrite: false  # also replace files that an earlier report did not write

hydra:
  sweep:
    dir: outputs/report
  help:
    header: "tomocal report DIR: figures and tables from the evaluations or the calibrated scans under DIR."
