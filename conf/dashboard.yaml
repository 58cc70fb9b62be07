defaults:
  - command
  - _self_

entity: ???  # your W&B user or team
project: tomocal
name: tomocal
dry_run: false  # list the sections and upload nothing

hydra:
  sweep:
    dir: outputs/dashboard
  help:
    header: "tomocal dashboard: create a Weights & Biases workspace for the runs."
