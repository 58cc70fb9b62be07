_target_: tomocal.tracking.tracker.Tracker
project: tomocal
entity: null
group: null  # the name of the sweep's folder
mode: auto  # online where a key is set up, else offline; or online, offline, disabled
timeout: 60  # seconds to wait for the server at the start and at the end
