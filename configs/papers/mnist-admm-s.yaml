# Huang et al., Table 9: ADMM-S.
extends: papers/mnist-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Soft, init_args: {beta: 1000}}
