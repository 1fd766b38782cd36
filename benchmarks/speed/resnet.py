"""ResNet-18's ONNX files with 8-bit activations, beside the float file and ONNX Runtime's own quantizer."""

import io
import tarfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from benchmarks.records import once
from benchmarks.speed.files import cached, opened, print_timings
from lightning_admm import Int, compress, export_onnx, load_packed, save_packed

MODEL = "hf_hub:timm/resnet18.a1_in1k"
CALIBRATION_EVERY = 16


def pretrained() -> nn.Module:
    import timm

    return timm.create_model(MODEL, pretrained=True).eval()


@cache
def photographs(data: Path) -> tuple[list[Tensor], Tensor, np.ndarray]:
    """Calibration batches, and all the other photographs with their classes, which begin their names."""
    from torchvision.transforms import functional

    with tarfile.open(data / "imagenet-photos.tar") as tar:
        files = {Path(member.name).name: tar.extractfile(member).read() for member in tar if member.isfile()}
    images = [Image.open(io.BytesIO(content)).convert("RGB") for content in files.values()]
    pixels = torch.stack([functional.to_tensor(functional.center_crop(image, [224])) for image in images])
    pixels = functional.normalize(pixels, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225], inplace=True)
    is_scored = np.arange(len(files)) % CALIBRATION_EVERY > 0
    classes = np.array([int(name[:3]) for name in files])
    return list(pixels[~is_scored].split(8)), pixels[is_scored], classes[is_scored]


def write_ours(data: Path, bits: int, calibrates: bool, path: Path) -> None:
    model, batches = pretrained(), photographs(data)[0]

    def pack(packed: Path) -> None:
        compress(model, batches, Int(bits))
        save_packed(model, packed)

    model.load_state_dict(load_packed(cached(path.with_name(f"int{bits}.safetensors"), pack)))
    export_onnx(model, batches[0], path, calibration=batches if calibrates else None)


def write_peer(data: Path, dense: Path, path: Path) -> None:
    """By channel, and with 7-bit weights, as its documentation advises for processors without VNNI."""
    from onnxruntime import quantization as peer

    feeds = iter({"x": batch.numpy()} for batch in photographs(data)[0])
    reader = type("Reader", (), {"get_next": lambda _: next(feeds, None)})()
    peer.quant_pre_process(dense, prepared := path.with_suffix(".prepared"), skip_symbolic_shape=True)
    types = {"activation_type": peer.QuantType.QUInt8, "weight_type": peer.QuantType.QInt8}
    peer.quantize_static(prepared, path, reader, per_channel=True, reduce_range=True, **types)
    prepared.unlink()


def score(data: Path, path: Path) -> dict[str, float]:
    (_, images, classes), run = photographs(data), opened(path)
    answers = np.concatenate([run(batch.numpy()).argmax(1) for batch in images.split(4)])
    return {"photographs": len(classes), "top1": round(100 * float((answers == classes).mean()), 2)}


def main(data: Path, folder: Path, rounds: int) -> None:
    images = torch.randn(8, 3, 224, 224, generator=torch.Generator().manual_seed(0))
    dense = cached(folder / "float.onnx", lambda path: export_onnx(pretrained(), images, path))
    files = {
        "Floats": dense,
        "`Int(8)`, calibrated": cached(folder / "int8.onnx", partial(write_ours, data, 8, True)),
        "`Int(4)`, calibrated": cached(folder / "int4.onnx", partial(write_ours, data, 4, True)),
        "`Int(4)`": cached(folder / "int4-weights.onnx", partial(write_ours, data, 4, False)),
        "`quantize_static`": cached(folder / "peer.onnx", partial(write_peer, data, dense)),
    }
    for name, path in files.items():
        once(folder / "scores.jsonl", {"file": name}, partial(score, data, path))
    print_timings("ResNet-18", files, [images[:1].numpy(), images.numpy()], rounds)
