defaults:
  - command
  - _self_

device: auto  # cuda:1, cpu
size: 256  # of the cube that is timed; 0 times nothing
views: 180

hydra:
  sweep:
    dir: outputs/check
  help:
    header: |-
      Try this machine's GPU: compare each kernel with plain torch and with the CPU's, and time
      them beside the CPU's and ASTRA's. The status is 1 if a kernel is wrong or cannot run.

        tomocal check [device=cuda:1] [size=512 views=720]
