# Measurement noise alone. SNRs are in dB, and null means no such error.
_target_: tomocal.datasets.simulation.Noise
measurement_snr: 35
photons: null  # in each pixel of the empty beam: Poisson noise instead
angle_snr: null
angle_model: multiplicative  # or additive
sort_angles: true  # sort the true angles, and score in sorted order, as the paper does
detector_snr: null
centre_px: 0  # how far the axis lies from its nominal column
shift_sd_px: 0  # the standard deviation of each view's shift
# These need a volume.
pose_sd_deg: null  # the standard deviation of each view's turn, roll and nod
scale_sd: null  # that of its scale
shift_along_sd_px: null  # that of its shift along the axis
lean_error_deg: null
distance_error: null  # of a cone's source, as a share
