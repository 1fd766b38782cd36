# Adds Weights & Biases beside the CSV log. Give it after another config.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args:
      project: lightning-admm
