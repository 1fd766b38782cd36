"""The networks, and what each is trained to do."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn


class Conv(nn.Conv2d):
    """Computes channels last, which is faster on a CPU. The peers need the weights stored as usual."""

    def forward(self, images: Tensor) -> Tensor:
        return self._conv_forward(images, self.weight.to(memory_format=torch.channels_last), self.bias)


def mlp() -> nn.Module:
    hidden = [layer for inputs in (784, 64) for layer in (nn.Linear(inputs, 64), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))


def conv_bn(inputs: int, outputs: int, stride: int) -> nn.Module:
    return nn.Sequential(Conv(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs))


def cnn() -> nn.Module:
    stages = [layer for widths in ((1, 16), (16, 32), (32, 32)) for layer in (conv_bn(*widths, 2), nn.ReLU())]
    return nn.Sequential(*stages, nn.Flatten(), nn.Linear(512, 10))


def lenet() -> nn.Module:
    stages = [
        part for widths in ((1, 10), (10, 20)) for part in (Conv(*widths, 5), nn.MaxPool2d(2), nn.ReLU())
    ]
    return nn.Sequential(*stages, nn.Flatten(), nn.Linear(320, 50), nn.ReLU(), nn.Linear(50, 10))


class RowTransformer(nn.Module):
    """Two attention blocks over seven bands of four pixel rows."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.embed, self.place = nn.Linear(112, width), nn.Parameter(torch.zeros(7 * width))
        self.blocks = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
                for _ in range(2)
            )
        )
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.embed(images.reshape(-1, 7, 112)) + self.place.view(7, -1)
        return self.head(self.norm(self.blocks(tokens).mean(1)))


class CharacterLSTM(nn.Module):
    """Predicts the next character. The embedding is a linear layer, so that every peer sees one layout."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.lstm, self.head = (
            nn.Linear(65, 32),
            nn.LSTM(32, 96, batch_first=True),
            nn.Linear(96, 65),
        )

    def forward(self, ids: Tensor) -> Tensor:
        return self.head(self.lstm(self.embed(nn.functional.one_hot(ids, 65).float()))[0])


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(conv_bn(width, width, 1), nn.ReLU(), conv_bn(width, width, 1))

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.body(features)).relu()


def resnet() -> nn.Module:
    return nn.Sequential(
        *(conv_bn(3, 12, 2), nn.ReLU(), conv_bn(12, 24, 2), nn.ReLU(), Residual(24)),
        *(
            conv_bn(24, 40, 2),
            nn.ReLU(),
            Residual(40),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(40, 10),
        ),
    )


def autoencoder() -> nn.Module:
    encoder = nn.Flatten(), nn.Linear(784, 64), nn.GELU(), nn.Linear(64, 24)
    return nn.Sequential(
        *encoder, nn.Linear(24, 64), nn.GELU(), nn.Linear(64, 784), nn.Unflatten(1, (1, 28, 28))
    )


class Mixer(nn.Module):
    """Two MLP-Mixer blocks over sixteen patches."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed, self.head = nn.Conv2d(1, width, 7, 7), nn.Linear(width, 10)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(5))
        self.mixes = nn.ModuleList(
            nn.Sequential(nn.Linear(size, 2 * size), nn.SiLU(), nn.Linear(2 * size, size))
            for size in (16, width, 16, width)
        )

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.embed(images).flatten(2).mT.contiguous()
        for i, mix in enumerate(self.mixes):
            normal = self.norms[i](tokens)
            tokens = tokens + (mix(normal) if i % 2 else mix(normal.mT).mT)
        return self.head(self.norms[-1](tokens).mean(1))


class CharacterConvolutions(nn.Module):
    """Predicts the next character with gated causal convolutions, and no normalization."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(65, width), nn.Linear(width, 65)
        self.layers = nn.ModuleList(nn.Conv1d(width, 2 * width, 2, dilation=gap) for gap in (1, 2, 4))

    def forward(self, ids: Tensor) -> Tensor:
        states = self.embed(nn.functional.one_hot(ids, 65).float()).mT
        for layer in self.layers:
            states = states + nn.functional.glu(layer(nn.functional.pad(states, (layer.dilation[0], 0))), 1)
        return self.head(states.mT)


@dataclass(frozen=True)
class Task:
    """A network with its data. The score is accuracy in %, or the % of variance that it reconstructs."""

    network: Callable[[], nn.Module]
    data: str
    epochs: int
    dense_epochs: int = 4
    rate: float = 3e-3
    reconstructs: bool = False
    held_out: bool = False

    def loss(self, outputs: Tensor, inputs: Tensor, labels: Tensor) -> Tensor:
        if self.reconstructs:
            return nn.functional.mse_loss(outputs, inputs)
        return nn.functional.cross_entropy(outputs.flatten(0, -2), labels.flatten())

    @torch.no_grad()
    def evaluate(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> tuple[float, float]:
        """The score and the loss."""
        outputs = torch.cat([network.eval()(part) for part in inputs.split(500)])
        loss = self.loss(outputs, inputs, labels).item()
        share = (
            1 - loss / inputs.var(0).mean()
            if self.reconstructs
            else (outputs.argmax(-1) == labels).double().mean()
        )
        return 100 * float(share), loss


TASKS = {
    "fashion-mlp": Task(mlp, "FashionMNIST", 6),
    "fashion-cnn": Task(cnn, "FashionMNIST", 4),
    "mnist-lenet": Task(lenet, "MNIST", 4),
    "fashion-attention": Task(RowTransformer, "FashionMNIST", 2, dense_epochs=3),
    "text-lstm": Task(CharacterLSTM, "tinyshakespeare.txt", 2, rate=1e-2),
    "fashion-autoencoder": Task(autoencoder, "FashionMNIST", 3, reconstructs=True),
    "cifar-resnet": Task(resnet, "cifar10-jpeg.tar.gz", 2, held_out=True),
    "fashion-mixer": Task(Mixer, "FashionMNIST", 2, dense_epochs=3, held_out=True),
    "text-convolutions": Task(CharacterConvolutions, "tinyshakespeare.txt", 3, rate=1e-2, held_out=True),
}
