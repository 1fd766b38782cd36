# Huang et al., Table 10: full precision. The paper names no loss and no augmentation.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: cifar-resnet18
    lr: 0.01
    schedule: step
    milestones: [100, 200]
data:
  class_path: lightning_admm.zoo.CIFAR10
  init_args:
    batch_size: 512
    val_fraction: 0
trainer:
  max_epochs: 300
