# Arguments of Lightning's Trainer; add others with +trainer.NAME=VALUE.
accelerator: auto
devices: 1
precision: 32-true
check_val_every_n_epoch: 1
log_every_n_steps: 20
