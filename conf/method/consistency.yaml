# The paper's method. A null keeps the value of the representation's preset (docs/consistency.md).
_target_: tomocal.calibration.consistency.ConsistencyMethod
representation: ${representation}
consistency_weight: null # λ
optimiser: null # lbfgs or adam
max_steps: null
min_steps: null # after these, a change in the loss below `tolerance` ends the fit
tolerance: null
learning_rate: null # the three rates are Adam's
angle_learning_rate_deg: null
detector_learning_rate_px: null
detector_degree: null # of the polynomial by which the detector's positions move
refit: null # end by fitting the representation afresh at the learnt coordinates
seed: 0
