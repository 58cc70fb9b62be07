# How `calibrate` and `apply` read a scan and save the result. See docs/scans.md, images.md and results.md.
scan: ???  # a file, a folder of images, or a pattern such as FOLDER/proj_*.tif
angles: null  # a file or a list, if the scan has none
flat: null
dark: null
mask: null  # an image that is non-zero at bad detector pixels
vectors: null  # any path, instead of angles: ASTRA's cone_vec or parallel3d_vec, or RTK's XML
parts: null  # [FILE,...]: further scans of the same object, each overlapping the one before

# Where things are in an HDF5, .mat or .npz file.
data_key: null
angles_key: null
flat_key: null
dark_key: null
layout: null  # the stored order of the axes, such as [row,view,column]
channel: null  # of a hyperstack or a colour image, from 0
rows: null  # one row, or [START,STOP]
columns: null  # [START,STOP], across the axis
axis: auto  # vertical, horizontal
axis_angle_deg: null  # the tilt axis as IMOD counts it, if no file states it
specimen: auto  # compact, or plate: thin and wider than the view

angle_range: null  # [FIRST,LAST]: evenly spaced angles, both included
angle_unit: auto  # degrees, radians
angle_order: auto  # file, ascending, descending
angle_column: null  # a heading, or a position from 0
view_times: auto  # the order of acquisition: stack, dose_symmetric, or a time for each view

signal: auto  # counts, transmission, line_integrals, emission, inverted
background: auto  # per_view, constant, none
stripes: true
zingers: true
saturation: true
blank_views: true
exclude_views: []

# Artefacts: auto, off, or a number. See docs/artefacts.md.
rings: auto  # the widest stripe, in pixels
hardening: auto  # A or [A,B], in p + A·p² + B·p³
metal: auto  # the image's value at which metal starts
phase: auto  # the length of Paganin's filter, in pixels
energy_kev: null  # with the next two, instead of that length
propagation_mm: null
delta_beta: null

pixel_size: null
length_unit: null  # of pixel_size and the fan's distances; mm unless set

bin: 1  # average N × N pixels for the fit and the images
thickness: null  # crop the volume's depth to this many input pixels, or auto
box: null  # [Z0,Z1,Y0,Y1,X0,X1]: reconstruct only these voxels
time: null  # if the object moves: show it after this share of the scan, not in its mean position
reconstruction: auto  # fbp, regularised, or learnt: by a network trained on the scan itself
unet: true  # let `calibrate` take a Unet that has the scan's geometry; or a weights file
network: null  # the class of your own network in that file, such as mine.Cnn
strength: null  # a factor on the regularisation that held-out views choose
filter: null  # of FBP: ramp, shepp_logan, hann

format: tiff  # hdf5, mrc, zarr, or slices: a TIFF for each
dtype: float32  # uint8, uint16
window: null  # [LOW,HIGH]: the values that whole numbers span; by default all
corrected: true  # also save the corrected projections
corrected_width: detector  # all: widened, so that an axis far off centre costs no columns
overwrite: false
progress: true
device: null  # cpu, unless the launcher asks for GPUs. Or auto, cuda, [cuda:0,cuda:1], all
threads: null  # by default, the cores that other jobs leave
cluster: null  # local, or a Dask scheduler's address; needs format=zarr
