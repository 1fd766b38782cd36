# 20 + 20 dense epochs, then 20 + 20 binary ones at the same two learning rates.
model:
  init_args:
    milestones: [20]
pretraining:
  class_path: lightning_admm.Pretraining
  init_args:
    epochs: 40
    restart_optimizer: true
trainer:
  max_epochs: 80
