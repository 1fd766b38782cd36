"""The papers' networks and torchvision's, by name."""

import difflib
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from torch import nn
from torchvision import models

from lightning_admm.errors import SetupError, check_number


def digits_mlp(num_classes: int, width: int) -> nn.Module:
    """Two hidden layers for 8×8 images."""
    hidden = [nn.Linear(64, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(width, num_classes))


def mnist_mlp(num_classes: int, width: int) -> nn.Module:
    """The three hidden layers of Huang et al., with dropout, and BatchNorm after every layer."""
    layers: list[nn.Module] = [nn.Flatten(), nn.Dropout(0.2)]
    for inputs, outputs in pairwise([28 * 28, width, width, width]):
        layers += [nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.ReLU(), nn.Dropout(0.5)]
    return nn.Sequential(*layers, nn.Linear(width, num_classes), nn.BatchNorm1d(num_classes))


def mnist_cnn(num_classes: int, width: int) -> nn.Module:
    """The CNN of Barratt and Sharma, which has 21,840 parameters at a hidden width of 50."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([1, 10, 20]):
        layers += [nn.Conv2d(inputs, outputs, kernel_size=5), nn.MaxPool2d(2), nn.ReLU()]
    head = [nn.Flatten(), nn.Linear(20 * 4 * 4, width), nn.ReLU(), nn.Linear(width, num_classes)]
    return nn.Sequential(*layers, *head)


def mnist_cnn_dropout(num_classes: int, width: int) -> nn.Module:
    """The same with their dropout, after the second convolution and after the hidden layer."""
    layers = list(mnist_cnn(num_classes, width).children())
    return nn.Sequential(*layers[:6], nn.Dropout2d(), *layers[6:-1], nn.Dropout(), layers[-1])


def cifar_resnet18(num_classes: int) -> nn.Module:
    """ResNet-18 with a 3×3 stem that keeps the resolution of small images."""
    network = models.resnet18(num_classes=num_classes)
    network.conv1 = nn.Conv2d(3, 64, kernel_size=3, padding=1, bias=False)
    network.maxpool = nn.Identity()
    return network


class Blueprint(NamedTuple):
    """How to build one of the zoo's own networks, and the only image shape it takes, if there is one."""

    build: Callable[..., nn.Module]
    width: int | None = None
    image_shape: tuple[int, int, int] | None = None


NETWORKS = {
    "digits-mlp": Blueprint(digits_mlp, 256, (1, 8, 8)),
    "mnist-mlp": Blueprint(mnist_mlp, 4096, (1, 28, 28)),
    "mnist-cnn": Blueprint(mnist_cnn, 50, (1, 28, 28)),
    "mnist-cnn-dropout": Blueprint(mnist_cnn_dropout, 50, (1, 28, 28)),
    "cifar-resnet18": Blueprint(cifar_resnet18),
}

# One output instead of several, and the input scaling that their pretrained weights expect.
_INCEPTION_OPTIONS = {"aux_logits": False, "transform_input": True, "init_weights": True}


def build_network(name: str, num_classes: int, width: int | None = None) -> nn.Module:
    """A freshly initialised network of the zoo, or a classification model of torchvision."""
    check_number("num_classes", num_classes, 2, whole=True)
    blueprint = NETWORKS.get(name) or _torchvision_blueprint(name)
    if blueprint.width is None:
        if width is not None:
            raise SetupError(f"The network {name!r} has a fixed width. Set width to null.")
        return blueprint.build(num_classes)
    width = blueprint.width if width is None else width
    check_number("width", width, 1, whole=True)
    return blueprint.build(num_classes, width)


def _torchvision_blueprint(name: str) -> Blueprint:
    known = models.list_models(models)
    if name not in known:
        close = difflib.get_close_matches(name, [*NETWORKS, *known], n=1)
        raise SetupError(
            f"There is no network {name!r}. {f'Did you mean {close[0]!r}? ' if close else ''}"
            f"Name one of {', '.join(NETWORKS)}, or a torchvision classifier such as resnet18."
        )
    options = _INCEPTION_OPTIONS if name in ("googlenet", "inception_v3") else {}
    return Blueprint(lambda num_classes: models.get_model(name, num_classes=num_classes, **options))
