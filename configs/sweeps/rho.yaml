# A W&B sweep over ρ for textbook ADMM: `wandb sweep configs/sweeps/rho.yaml`, then `wandb agent ID`.
project: lightning-admm
name: rho
method: grid
metric:
  name: val/accuracy
  goal: maximize
parameters:
  admm.rho:
    values: [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0]
program: lightning-admm
command:
  - ${env}
  - ${program}
  - fit
  - --config=digits-binary
  - --config=wandb
  - ${args}
