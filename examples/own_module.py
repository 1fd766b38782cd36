"""Make an ordinary LightningModule ternary, and load the packed file into the bare network."""

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_admm import ADMM, ADMMMixin, PackedExport, Pretraining, StorageMonitor, Ternary, load_into


class Digits(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_acc", (self.layers(batch[0]).argmax(1) == batch[1]).float().mean(), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


class CompressedDigits(ADMMMixin, Digits):
    pass


L.seed_everything(0)
images, labels = load_digits(return_X_y=True)
train, held_out = random_split(
    TensorDataset(torch.tensor(images).float() / 16, torch.tensor(labels)), [0.8, 0.2]
)

callbacks = [Pretraining(epochs=4), ADMM(Ternary()), StorageMonitor(), PackedExport("digits.safetensors")]
trainer = L.Trainer(max_epochs=12, callbacks=callbacks)
trainer.fit(
    CompressedDigits(), DataLoader(train, batch_size=64, shuffle=True), DataLoader(held_out, batch_size=512)
)

shipped = Digits()
load_into(shipped, "digits.safetensors")
L.Trainer(logger=False).validate(shipped, DataLoader(held_out, batch_size=512))
