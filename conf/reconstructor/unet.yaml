_target_: tomocal.reconstructors.UnetReconstructor
weights: null  # a file or a shipped name; null: picked by geometry and noise level
folders: []  # searched before those in TOMOCAL_WEIGHTS and the shipped weights
trained_views: null  # pick the Unet trained for this many views instead
measurement_snr: ${noise.measurement_snr}
photons: ${oc.select:noise.photons,null}
network: null  # the class of your own network, such as mine.Cnn
