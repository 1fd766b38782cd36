"""Export a small network for ONNX Runtime's integer kernels, and run the file. It needs the onnx extra."""

import onnxruntime
import torch
from torch import nn

from lightning_admm import Int, compress, export_onnx

torch.manual_seed(0)
model = nn.Sequential(nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16), nn.ReLU(), nn.Flatten(), nn.Linear(576, 10))
batches, held_out = torch.randn(256, 3, 8, 8).split(32), torch.randn(64, 3, 8, 8)

compress(model.eval(), batches, Int(8))
size = export_onnx(model, batches[0], "net.onnx", calibration=batches)

[logits] = onnxruntime.InferenceSession("net.onnx").run(None, {"input": held_out.numpy()})
same = int((torch.from_numpy(logits).argmax(1) == model(held_out).argmax(1)).sum())
print(f"net.onnx has {size:,} bytes, and gives the module's class for {same} of {len(held_out)} new images.")
