# For `train` and `evaluate`: the calibrated geometry and the grid of a scan of your own.
_target_: tomocal.results.scanner.ResultScanner
folder: ???  # written by `tomocal calibrate`
size: ${size_of_result:${.folder}}
backend: native
