# Barratt and Sharma, section 7, without the constraint. The paper gives no momentum and no length.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: mnist-cnn-dropout
    optimizer: SGD
    lr: 0.01
    optimizer_args: {momentum: 0.9}
    schedule: constant
data:
  class_path: lightning_admm.zoo.MNIST
  init_args:
    batch_size: 100
    val_fraction: 0.166667 # leaves their 50,000 training images
trainer:
  max_epochs: 15
