# A B-spline, tuned for few steps. A null keeps the preset's value (docs/consistency.md).
_target_: tomocal.calibration.consistency.Preset
name: spline
degree: null # along the axes that are estimated
fixed_degree: null # along the others
learn_weights: null
smoothing: null # of the least-squares fit that the control values start from
bandwidth: null # of the fit along the angles, as a share of the Nyquist frequency
