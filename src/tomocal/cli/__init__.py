"""The `tomocal` command: thin Hydra entry points."""
