# Huang et al., Table 9: ADMM-R with pretraining.
extends: papers/mnist-pretrained-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Randomized, init_args: {p: 0.3}}
