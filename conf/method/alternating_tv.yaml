# Alternating minimisation with total variation; see docs/baselines.md.
_target_: tomocal.calibration.baselines.AlternatingTvMethod
rounds: 60
relaxation: 1.5
sharpness: 0.0
first_strength: 16.0
last_strength: 0.25
