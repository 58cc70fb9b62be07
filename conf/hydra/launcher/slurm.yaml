# A GPU for each job of a sweep. Submitit's own limit of 60 minutes would end most of them.
defaults:
  - submitit_slurm

timeout_min: 1440
gpus_per_node: ${gpus_for:${oc.select:device,null},${oc.select:trainer.accelerator,null}}
cpus_per_task: 4
mem_gb: 16
array_parallelism: 16
max_num_timeout: 3  # a job that runs out of time is queued again, and continues
