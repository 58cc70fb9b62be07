# A separable neural field, tuned for few steps. A null keeps the preset's value (docs/consistency.md).
_target_: tomocal.calibration.consistency.Preset
name: field
width: null # of each axis's hidden layer
bandwidth: null # along the axes that are estimated, as a share of the Nyquist frequency
