# The Unet's weights adapt to each scan; see docs/baselines.md.
_target_: tomocal.calibration.baselines.AdaptationMethod
rounds: 60
relaxation: 0.5
sharpness: 0.0
learning_rate: 1.0e-6
proximity: 10.0
