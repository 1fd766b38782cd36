# The dense run's 300 epochs, then 250 each at learning rates of 1e-3, 1e-4 and 1e-5.
model:
  init_args:
    pretraining_lr: 0.01
    pretraining_milestones: [100, 200]
    lr: 0.001
    milestones: [250, 500]
pretraining:
  class_path: lightning_admm.Pretraining
  init_args:
    epochs: 300
    restart_optimizer: true
trainer:
  max_epochs: 1050
