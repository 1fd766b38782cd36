# Huang et al., Table 9: ADMM-Q with pretraining.
extends: [papers/mnist-admm-q, _mnist-pretrained.yaml]
admm:
  init_args:
    rho: 1.0e-3
