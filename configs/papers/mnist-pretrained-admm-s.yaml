# Huang et al., Table 9: ADMM-S with pretraining.
extends: papers/mnist-pretrained-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Soft, init_args: {beta: 1000}}
