# Fine-tunes torchvision's ImageNet ResNet-18 to 4 bits, with 8 bits in the first and last layer.
# Name your images with --data.root FOLDER and their number of classes with --model.num_classes N.
seed_everything: 0
model:
  class_path: lightning_admm.zoo.Classifier
  init_args:
    network: resnet18
    weights: DEFAULT
    num_classes: 10
    lr: 0.0003
data:
  class_path: lightning_admm.zoo.ImageFolder
  init_args:
    root: data/images
pretraining:
  class_path: lightning_admm.Pretraining
  init_args:
    epochs: 2
    restart_optimizer: true
admm:
  class_path: lightning_admm.ADMM
  init_args:
    constraints:
      "network.conv1.*": &eight_bits
        class_path: lightning_admm.Int
        init_args:
          bits: 8
      "network.fc.*": *eight_bits
      "*":
        class_path: lightning_admm.Int
        init_args:
          bits: 4
trainer:
  max_epochs: 8
