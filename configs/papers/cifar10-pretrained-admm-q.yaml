# Huang et al., Table 10: ADMM-Q with pretraining. It prints ρ as "0.05ρ"; 1e-2 is that of the next two rows.
extends: [papers/cifar10-dense, _cifar10-pretrained.yaml, _admm.yaml]
admm:
  init_args:
    rho: 1.0e-2
    every_n_epochs: 25
