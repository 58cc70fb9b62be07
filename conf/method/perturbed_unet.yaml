# A Unet trained on perturbed operators; see docs/baselines.md.
_target_: tomocal.calibration.baselines.PerturbedUnetMethod
rounds: 30
relaxation: 0.5
sharpness: 0.0
weights: null  # a file; null: picked by geometry
folders: []
