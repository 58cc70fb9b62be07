defaults:
  - command
  - _self_

dir: ???  # a run or a sweep
out: null  # DIR/report
overwrite: false  # has no effect: an earlier report is always replaced, and no other file ever

hydra:
  sweep:
    dir: outputs/report
  help:
    header: "tomocal report DIR: figures and tables from the evaluations or the calibrated scans under DIR."
