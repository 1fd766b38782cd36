"""Train a small CNN to half its width, cut the zero channels out, and open the result again."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from lightning_admm import Compression, Width, load_packed, remove_channels, save_packed
from lightning_admm.export.channels import load_narrow


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, 2), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(128, 10)),
    )


torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16).float().view(-1, 1, 8, 8), torch.tensor(digits)
batches, epochs = list(zip(images[:1500].split(50), labels[:1500].split(50), strict=True)), 2

model = network()
optimizer = torch.optim.Adam(model.parameters(), 0.01)
compression = Compression(model, optimizer, Width(0.5), steps=epochs * len(batches), epochs=epochs)
for inputs, targets in epochs * batches:
    nn.functional.cross_entropy(model(inputs), targets).backward()
    optimizer.step()
    optimizer.zero_grad()
compression.finish()

save_packed(remove_channels(model, images[:1]), "narrow.safetensors")
narrow = load_narrow(network(), load_packed("narrow.safetensors"))
for name, each in (("masked", model), ("narrow", narrow)):
    accuracy = (each.eval()(images[1500:]).argmax(1) == labels[1500:]).float().mean()
    print(f"{name}: {sum(p.numel() for p in each.parameters())} parameters, accuracy {accuracy:.1%}")
