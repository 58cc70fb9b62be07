# What every command shares. A root config lists `command` first in its defaults.
defaults:
  - override /hydra/job_logging: none
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${job_folder:${hydra.overrides.task},${hydra.job.config.override_dirname.exclude_keys},${hydra.sweep.dir}}
  callbacks:
    files:
      _target_: tomocal.cli.sweep_folder.KeepOthersFiles
  job:
    chdir: false
  help:
    app_name: tomocal
    header: ""
    footer: Add -m to sweep over comma-separated values, or --cfg job to print the settings.
    template: |
      ${hydra.help.header}

      Settings (change one with key=value):

      $CONFIG
      ${hydra.help.footer}
