_target_: tomocal.datasets.modules.LodopabDataModule
root: data/lodopab
size: ${operator.size}  # above operator.size, scans are simulated on this finer grid
limit: null  # the first so many images of each split
workers: 0
