"""The tasks for compression without training: a language model, two CNNs and a vision transformer."""

import io
import tarfile
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import functional

from benchmarks.pretrained.task import Batch, Labelled, Task, shuffled
from benchmarks.records import cached
from lightning_admm import Constraint, Int, NofM


def targets(scale: int | str) -> dict[str, Constraint]:
    return {"int4": Int(4, scale=scale), "int3": Int(3, scale=scale), "2:4": NofM(2, 4)}


def as_imagenet(images: Tensor, size: int) -> Tensor:
    """Bytes as ImageNet's models take them."""
    pixels = functional.resize(images / 255, [size, size])
    return functional.normalize(pixels, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


class SmolLM(Task):
    """Rows of WikiText-2. Its validation text calibrates and validates, on different rows."""

    checkpoint, context = "HuggingFaceTB/SmolLM2-135M-Instruct", 256
    metric, pattern, targets = "perplexity", "model.layers.*", targets(64)

    def model(self) -> nn.Module:
        from transformers import AutoModelForCausalLM

        return AutoModelForCausalLM.from_pretrained(self.checkpoint, dtype=torch.float32, use_cache=False)

    def rows(self, part: str) -> Tensor:
        """Each has one token more than the context, the label of its last position."""

        def tokenized() -> Tensor:
            from transformers import AutoTokenizer

            text = (self.data / "wikitext-2" / f"{part}.txt").read_text()
            return torch.tensor(AutoTokenizer.from_pretrained(self.checkpoint)(text, verbose=False).input_ids)

        tokens = cached(self.cache / f"{self.name}-tokens-{part}.pt", tokenized)
        return tokens.unfold(0, self.context + 1, self.context)

    def calibration(self, seed: int) -> list[Batch]:
        rows = self.rows("valid")[::2, :-1]
        return [{"input_ids": part} for part in rows[shuffled(len(rows), seed)[:16]].split(4)]

    def held_out(self, split: str) -> Iterator[Labelled]:
        rows = self.rows("test") if split == "test" else self.rows("valid")[1::2]
        for row in rows[:: len(rows) // 8][:8].split(1):
            yield {"input_ids": row[:, :-1]}, row[:, 1:]


class Photos(Task):
    """One photo of each ImageNet class: a quarter to calibrate from, a quarter to validate, half to test."""

    targets = targets("channel")
    size: int
    calibration_size: int

    @cached_property
    def photos(self) -> Tensor:
        with tarfile.open(self.data / "imagenet-photos.tar") as tar:
            images = [Image.open(io.BytesIO(tar.extractfile(member).read())) for member in tar]
        return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2)

    def calibration(self, seed: int) -> list[Batch]:
        pool = self.photos[::4]
        chosen = pool[shuffled(len(pool), seed)[: self.calibration_size]]
        return [{"x": as_imagenet(part, self.size)} for part in chosen.split(16)]

    def held_out(self, split: str) -> Iterator[Labelled]:
        classes = torch.arange(len(self.photos))
        for labels in (classes[1::2] if split == "test" else classes[2::4]).split(25):
            yield {"x": as_imagenet(self.photos[labels], self.size)}, labels

    def stem(self, model: nn.Module, images: Tensor) -> Tensor:
        """The first block's inputs."""
        raise NotImplementedError

    def blocks(self, model: nn.Module) -> list[nn.Module]:
        """They hold every layer to compress, and each takes the outputs of the one before."""
        raise NotImplementedError


class ResNet(Photos):
    """The first convolution and the classifier stay dense."""

    checkpoint = "resnet18.a1_in1k"
    pattern, size, calibration_size = "layer*", 160, 128

    def model(self) -> nn.Module:
        import timm

        return timm.create_model(self.checkpoint, pretrained=True).eval()

    def stem(self, model: nn.Module, images: Tensor) -> Tensor:
        return model.maxpool(model.act1(model.bn1(model.conv1(images))))

    def blocks(self, model: nn.Module) -> list[nn.Module]:
        return [*model.layer1, *model.layer2, *model.layer3, *model.layer4]


class HeldOutResNet(ResNet):
    """No default of ours and no setting of a peer's was chosen on it. Keep it so."""

    checkpoint = "resnet50.a1_in1k"


class Matcher(nn.Module):
    """Classifies by the cosine between an image's embedding and each class's prototype."""

    def __init__(self, backbone: nn.Module, prototypes: Tensor, temperature: float = 0.07) -> None:
        super().__init__()
        self.backbone = backbone
        self.register_buffer("prototypes", nn.functional.normalize(prototypes) / temperature)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.normalize(self.backbone(x).pooler_output) @ self.prototypes.T


class Dino(Photos):
    """DINOv2 has no classifier. A class's prototype is the dense embedding of a detail of its photo."""

    pattern, size, calibration_size = "backbone.encoder.*", 98, 64

    def model(self) -> nn.Module:
        from transformers import AutoModel

        backbone = AutoModel.from_pretrained("facebook/dinov2-small")

        @torch.no_grad()
        def embedded() -> Tensor:
            details = functional.center_crop(self.photos, self.photos.shape[-1] // 2).flip(-1)
            return torch.cat([backbone(as_imagenet(part, 70)).pooler_output for part in details.split(25)])

        return Matcher(backbone, cached(self.cache / f"{self.name}-prototypes.pt", embedded)).eval()

    def stem(self, model: nn.Module, images: Tensor) -> Tensor:
        return model.backbone.embeddings(images)

    def blocks(self, model: nn.Module) -> list[nn.Module]:
        return list(model.backbone.encoder.layer)


TASKS = {"smollm2": SmolLM, "resnet18": ResNet, "dinov2": Dino, "resnet50": HeldOutResNet}
