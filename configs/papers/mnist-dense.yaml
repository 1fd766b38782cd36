# Huang et al., Tables 8 and 9: full precision. The loss and the pixels' range are those of the authors' code.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: mnist-mlp
    loss: squared-hinge
    lr: 0.01
    schedule: step
    milestones: [80]
data:
  class_path: lightning_admm.zoo.MNIST
  init_args:
    batch_size: 512
    val_fraction: 0
    standardize: false
trainer:
  max_epochs: 120
