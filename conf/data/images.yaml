# DICOM or NIfTI files, in train/, validation/ and test/ or else split by patient.
_target_: tomocal.datasets.modules.FolderDataModule
root: data/images
size: ${operator.size}  # above operator.size, scans are simulated on this finer grid
limit: null  # the first so many images of each split
workers: 0
