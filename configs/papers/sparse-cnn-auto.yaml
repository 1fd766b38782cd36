# Not in the paper: its layers and budget, without dropout, with rho="auto" and Adam on a cosine schedule.
extends: [papers/sparse-cnn-dense, _2148-nonzeros.yaml]
model:
  init_args:
    network: mnist-cnn
    optimizer: Adam
    optimizer_args: null
    schedule: cosine
pretraining:
  class_path: lightning_admm.Pretraining
  init_args:
    epochs: 1
    restart_optimizer: true
trainer:
  max_epochs: 4
