# Huang et al., Table 10: ADMM-S, with β = 0.05ρ.
extends: papers/cifar10-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Soft, init_args: {beta: 0.05, relative: true}}
