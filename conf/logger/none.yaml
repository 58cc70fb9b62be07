_target_: tomocal.tracking.tracker.Tracker
mode: disabled
