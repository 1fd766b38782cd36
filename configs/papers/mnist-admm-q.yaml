# Huang et al., Table 9: ADMM-Q.
extends: [papers/mnist-dense, _admm.yaml]
admm:
  init_args:
    rho: 1.0e-5
    every_n_epochs: 5
