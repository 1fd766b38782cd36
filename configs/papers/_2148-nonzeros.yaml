# One budget for all weights and biases.
admm:
  class_path: lightning_admm.ADMM
  init_args:
    constraints: {class_path: lightning_admm.Sparse, init_args: {count: 2148}}
    biases: true
