"""Fit ResNet-18 into a file of 4 MB, on images of yours and without training, and export it to ONNX too.

pip install timm ".[onnx]"
python examples/pretrained/resnet18.py photos/
"""

import argparse
from pathlib import Path

import timm
import torch
from PIL import Image

from lightning_admm import ByteBudget, compress, export_onnx, save_packed

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument(
    "images", type=Path, help="A folder with JPEG or PNG images at any depth, best 160 or more."
)
parser.add_argument("--size", default="4 MB", help="The limit of the packed file.")
options = parser.parse_args()
files = sorted(path for path in options.images.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg", ".png"))
if len(files) < 10:
    parser.error(f"{options.images} has {len(files)} images, and this needs at least 10.")

model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True).eval()
transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
chosen = [files[i] for i in torch.randperm(len(files), generator=torch.Generator().manual_seed(0))[:160]]
images = torch.stack([transform(Image.open(path).convert("RGB")) for path in chosen])
held_out, calibration = images.tensor_split([len(images) // 5])

with torch.no_grad():
    before = model(held_out).argmax(1)
    print(compress(model, calibration.split(16), ByteBudget(options.size)))
    same = int((model(held_out).argmax(1) == before).sum())
print(f"The class stays the same for {same} of {len(held_out)} held-out images.")
print(f"resnet18.safetensors: {save_packed(model, 'resnet18.safetensors').file_bytes:,} bytes")
print(f"resnet18.onnx: {export_onnx(model, held_out[:2], 'resnet18.onnx'):,} bytes")
