# The 21,840-parameter CNN with ternary weights. Fashion-MNIST is downloaded to ./data unless it is there.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: mnist-cnn
    lr: 0.003
data:
  class_path: lightning_admm.zoo.FashionMNIST
pretraining:
  class_path: lightning_admm.Pretraining
  init_args:
    epochs: 4
    restart_optimizer: true
admm:
  class_path: lightning_admm.ADMM
  init_args:
    constraints:
      class_path: lightning_admm.Ternary
trainer:
  max_epochs: 10
