# Fit the geometry and the image together; see docs/direct.md.
_target_: tomocal.calibration.direct.DirectMethod
smoothing: 1.0
nonnegative: true
effort: 1.0
angle_prior_deg: 2.0
mirrors: true
seed: 0
