# GD+Proj onto weights of ±1.
trainer:
  callbacks+:
    - class_path: lightning_admm.ProjectAfterTraining
      init_args:
        constraints: {class_path: lightning_admm.Binary, init_args: {scale: null}}
