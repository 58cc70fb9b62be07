# A separable neural field, tuned for few steps. A null keeps the preset's value (docs/consistency.md).
_target_: tomocal.calibration.consistency.Preset
name: field
width: null # of each axis's hidden layer
bandwidth: null # of the fit along the angles, as a share of the Nyquist frequency
smoothing: null # of the least-squares fits
