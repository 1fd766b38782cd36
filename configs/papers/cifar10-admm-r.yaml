# Huang et al., Table 10: ADMM-R.
extends: papers/cifar10-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Randomized, init_args: {p: 0.975}}
