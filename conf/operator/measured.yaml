# For `calibrate` and `apply`: the beam that the scan's file describes, or else parallel.
beam: auto
source_origin: null
source_detector: null
lean_deg: null
centre_row: null
rise: null  # of the object in one turn of a helix
slant_deg: null  # [YAW,PITCH] of the detector
pixel_aspect: null  # a pixel's height over its width
pixel_size: ${oc.select:pixel_size,null}
