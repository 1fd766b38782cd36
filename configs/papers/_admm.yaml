# ADMM onto weights of ±1.
admm:
  class_path: lightning_admm.ADMM
  init_args:
    constraints: {class_path: lightning_admm.Binary, init_args: {scale: null}}
