# Huang et al., Table 10: ADMM-Q.
extends: [papers/cifar10-dense, _cifar10-from-scratch.yaml, _admm.yaml]
admm:
  init_args:
    rho: 1.0e-5
    every_n_epochs: 25
trainer:
  callbacks+:
    - class_path: lightning_admm.RhoScheduler
      init_args:
        milestones: {200: 1.0e-4, 400: 1.0e-3, 600: 1.0e-2}
