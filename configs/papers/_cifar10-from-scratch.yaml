# 800 epochs at a learning rate of 1e-3, then 400 at 1e-4.
model:
  init_args:
    lr: 0.001
    milestones: [800]
trainer:
  max_epochs: 1200
