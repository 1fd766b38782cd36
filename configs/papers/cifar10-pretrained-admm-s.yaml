# Huang et al., Table 10: its last row, which is labelled ADMM-R but gives β = 0.02ρ.
extends: papers/cifar10-pretrained-admm-q
admm:
  init_args:
    update: {class_path: lightning_admm.Soft, init_args: {beta: 0.02, relative: true}}
