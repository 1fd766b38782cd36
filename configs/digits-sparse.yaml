# The same run with 5% of the weights left.
extends: digits-binary
admm:
  init_args:
    constraints:
      class_path: lightning_admm.Sparse
      init_args:
        density: 0.05
