"""One-shot compression of three pretrained models, beside rounding and magnitude pruning.

ResNet-18 and DINOv2 see enlarged CIFAR-10 images, and MiniLM lines of Shakespeare. None comes with
labels for these, so the scores compare each model with its dense self on held-out inputs.
"""

import copy
import io
import tarfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import functional

from benchmarks.oneshot.records import once, parser_for
from lightning_admm import NofM, Sparse, Uniform, compress
from lightning_admm.core.patterns import resolve

TARGETS = {"4bit": Uniform(4), "2bit": Uniform(2), "2:4": NofM(2, 4), "0.3": Sparse(0.3)}


class Setup(NamedTuple):
    model: nn.Module
    pattern: str
    calibration: list[Any]
    outputs: Callable[[nn.Module], Tensor]
    answers: Callable[[Tensor], Tensor]


def cifar_images(folder: Path, split: str, count: int, size: int) -> Tensor:
    """Evenly spaced images of a split, normalized as for ImageNet."""
    with tarfile.open(folder / "cifar10-jpeg.tar.gz") as tar:
        members = [member for member in tar if member.isfile() and split in Path(member.name).parts]
        chosen = members[:: len(members) // count][:count]
        images = [Image.open(io.BytesIO(tar.extractfile(member).read())).convert("RGB") for member in chosen]
    pixels = torch.stack(
        [functional.to_tensor(image.resize((size, size), Image.BICUBIC)) for image in images]
    )
    pixels = pixels[torch.randperm(count, generator=torch.Generator().manual_seed(0))]
    return functional.normalize(pixels, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


def resnet(folder: Path) -> Setup:
    import timm

    model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True).eval()
    calibration, held_out = cifar_images(folder, "train", 192, 128), cifar_images(folder, "test", 256, 128)
    return Setup(
        model,
        "*",
        list(calibration.split(32)),
        lambda model: torch.cat([model(images) for images in held_out.split(32)]),
        lambda logits: logits.argmax(1),
    )


def nearest(embeddings: Tensor) -> Tensor:
    unit = nn.functional.normalize(embeddings)
    return (unit @ unit.T).fill_diagonal_(-1).argmax(1)


def vision_transformer(folder: Path) -> Setup:
    from transformers import AutoModel

    calibration, held_out = cifar_images(folder, "train", 128, 84), cifar_images(folder, "test", 256, 84)
    return Setup(
        AutoModel.from_pretrained("facebook/dinov2-small").eval(),
        "encoder.*",
        list(calibration.split(32)),
        lambda model: torch.cat([model(images).pooler_output for images in held_out.split(32)]),
        nearest,
    )


def encoder(folder: Path) -> Setup:
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    lines = [line for line in (folder / "tinyshakespeare.txt").read_text().splitlines() if len(line) > 44]
    tokenize = partial(AutoTokenizer.from_pretrained(name), padding=True, return_tensors="pt")
    held_out = tokenize(lines[-256:])
    mask = held_out.attention_mask[..., None]
    return Setup(
        AutoModel.from_pretrained(name).eval(),
        "encoder.*",
        [tokenize(lines[first:-256:100][:64]) for first in range(4)],
        lambda model: (model(**held_out).last_hidden_state * mask).sum(1) / mask.sum(1),
        nearest,
    )


MODELS = {"resnet18": resnet, "minilm": encoder, "dinov2": vision_transformer}


@cache
def prepared(name: str, folder: Path) -> tuple[Setup, Tensor]:
    setup = MODELS[name](folder)
    return setup, setup.outputs(setup.model)


@torch.no_grad()
def trial(name: str, folder: Path, target: str, method: str) -> dict[str, float]:
    setup, dense = prepared(name, folder)
    model, constraints, began = (
        copy.deepcopy(setup.model),
        {setup.pattern: TARGETS[target]},
        time.process_time(),
    )
    if method == "ours":
        compress(model, setup.calibration, constraints)
    else:
        for group in resolve(model, constraints):
            group.assign(group.project(group.weights()))
    seconds, outputs = time.process_time() - began, setup.outputs(model)
    return {
        "same_answer": round(100 * float((setup.answers(outputs) == setup.answers(dense)).float().mean()), 1),
        "output_error": round(float((outputs - dense).norm() / (dense - dense.mean(0)).norm()), 3),
        "seconds": round(seconds, 1),
    }


def main() -> None:
    parser = parser_for(__doc__, "pretrained")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    options = parser.parse_args()
    for name in options.models:
        for target in options.targets:
            for method in ("projection", "ours"):
                key = {"model": name, "target": target, "method": method}
                once(options.results, key, partial(trial, name, options.data, target, method))


if __name__ == "__main__":
    main()
