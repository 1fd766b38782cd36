"""The classifier, networks and data modules that the shipped configs name.

The classifier's parameters have names that start with `network.`, and `predict` gives each class's score.
If its `weights` have a last layer of another size, that starts fresh. Its own networks are:

- `digits-mlp`: 1×8×8 images, two hidden layers of 256, 85,002 parameters.
- `mnist-mlp`: 1×28×28, three hidden layers of 4096 (Huang et al.), 36,843,550 parameters.
- `mnist-cnn` and `mnist-cnn-dropout`: 1×28×28, two convolutions (Barratt and Sharma), 21,840 parameters.
- `cifar-resnet18`: any size, with a 3×3 stem and no max-pooling, 11,173,962 parameters.

Validation images are split from the training images, the same for every seed, and are not augmented. A last
training batch of one is dropped. With `download`, missing files are fetched to `root`, which may otherwise
be read-only. IDX files may be gzipped. Without `standardize`, pixels run from 0 to 1. Downloads of data and
of weights are mocked in the tests, and have not run against the real servers.
"""

from lightning_admm.zoo.classifier import Classifier
from lightning_admm.zoo.datasets import CIFAR10, MNIST, Digits, FashionMNIST
from lightning_admm.zoo.image_folder import ImageFolder

__all__ = ["CIFAR10", "MNIST", "Classifier", "Digits", "FashionMNIST", "ImageFolder"]
