# Huang et al., Table 10: ADMM-R with pretraining.
extends: papers/cifar10-pretrained-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Randomized, init_args: {p: 0.975}}
