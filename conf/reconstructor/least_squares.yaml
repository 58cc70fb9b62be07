_target_: tomocal.reconstructors.LeastSquares
smoothing: 0.25
iterations: 20
