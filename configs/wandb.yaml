# Adds Weights & Biases beside the CSV log, and the pictures. Give it after another config.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args:
      project: lightning-admm
  callbacks+:
    - class_path: lightning_admm.Plots
