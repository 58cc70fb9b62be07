_target_: tomocal.datasets.modules.BratsDataModule
root: data/brats
size: ${operator.size}
modalities: [flair]  # some of flair, t1, t1ce, t2
limit: null  # the first so many volumes of each split
workers: 0
