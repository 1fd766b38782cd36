"""Train to ternary weights in a plain torch loop, with no Lightning."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_admm import Compression, Ternary, save_packed

EPOCHS = 10

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
loader = DataLoader(TensorDataset(images[:1400], labels[:1400]), batch_size=64, shuffle=True)
model = nn.Sequential(nn.Linear(64, 256), nn.BatchNorm1d(256), nn.ReLU(), nn.Linear(256, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)

compression = Compression(model, optimizer, Ternary(), steps=len(loader) * EPOCHS, epochs=EPOCHS)
for epoch in range(EPOCHS):
    model.train()
    for inputs, targets in loader:
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
        optimizer.zero_grad()
    with compression.feasible(), torch.no_grad():
        accuracy = (model.eval()(images[1400:]).argmax(1) == labels[1400:]).float().mean()
    print(f"Epoch {epoch}: {accuracy:.1%}")
compression.finish()

report = save_packed(model, "digits.safetensors")
print(f"{report.file_bytes:,} bytes, {report.compression_ratio:.1f} times smaller")
