# Huang et al., Table 9: ADMM-R.
extends: papers/mnist-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Randomized, init_args: {p: 0.99}}
