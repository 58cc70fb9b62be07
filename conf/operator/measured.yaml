# For `calibrate` and `apply`: the beam that the scan's file describes, or else parallel.
beam: auto
source_origin: null
source_detector: null
lean_deg: null
centre_row: null
pixel_size: ${oc.select:pixel_size,null}
