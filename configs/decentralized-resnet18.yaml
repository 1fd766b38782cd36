# The decentralized paper's ResNet-18 on CIFAR-10: Algorithm 2 on a ring of ten, with top-10%, for 200 epochs.
# The paper gives no learning rate, batch size or step sizes. These are common ones, and are not tuned.
# Spread the ten workers over machines with --trainer.devices and --trainer.num_nodes.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: cifar-resnet18
    optimizer: SGD
    lr: 0.1
    optimizer_args:
      weight_decay: 0.0005
    schedule: step
    milestones: [100, 150]
data:
  class_path: lightning_admm.zoo.CIFAR10
  init_args:
    batch_size: 32
trainer:
  devices: 10
  max_epochs: 200
  strategy:
    class_path: lightning_admm.decentralized.DecentralizedStrategy
    init_args:
      graph: ring
      method:
        class_path: lightning_admm.decentralized.PrimalDual
      compressor:
        class_path: lightning_admm.decentralized.TopK
        init_args:
          density: 0.1
