# A Unet trained on perturbed operators; see docs/baselines.md.
_target_: tomocal.calibration.baselines.PerturbedUnetMethod
rounds: 60
relaxation: 1.0
sharpness: 1.0
weights: null  # a file; null: picked by geometry
folders: []
