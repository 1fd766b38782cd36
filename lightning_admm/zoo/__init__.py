"""The classifier, networks and data modules that the shipped configs name."""

from lightning_admm.zoo.classifier import Classifier
from lightning_admm.zoo.datasets import CIFAR10, MNIST, Digits, FashionMNIST
from lightning_admm.zoo.image_folder import ImageFolder

__all__ = ["CIFAR10", "MNIST", "Classifier", "Digits", "FashionMNIST", "ImageFolder"]
