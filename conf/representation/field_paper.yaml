# The paper's neural field and settings. A null keeps the preset's value (docs/consistency.md).
_target_: tomocal.calibration.consistency.Preset
name: field_paper
width: null
blocks: null # of two layers each
frequencies: null
