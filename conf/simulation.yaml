# What `evaluate` and `demo` share.
overwrite: false  # start afresh, replacing the run in `out`
seed: 0
progress: true
device: auto
estimate: null  # some of [angles,detector,centre,shifts,pose,lean,distance]; null: whatever `noise` miscalibrates
simulator: ${operator.backend}  # the backend that makes the scans: native or odl
disc: false  # mask each image to a disc, which hides its square edge
shared: 1  # how many scans share one geometry
evaluated_views: null  # reconstruct from this many views; null: as many as were measured
