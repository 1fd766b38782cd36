# PGD onto weights of ±1.
trainer:
  callbacks+:
    - class_path: lightning_admm.ProjectedGradient
      init_args:
        constraints: {class_path: lightning_admm.Binary, init_args: {scale: null}}
