# Rays that leave the plane of rotation by lean_deg. They are parallel unless the scan's file or
# the settings give a source's distances.
defaults:
  - cone
  - _self_

beam: laminography
