"""Size and latency in ONNX Runtime of ResNet-18 at 4 bits, beside the float model."""

import statistics
import tempfile
import time
import warnings
from pathlib import Path

import onnxruntime
import timm
import torch

from lightning_admm import Uniform, export_onnx
from lightning_admm.core.patterns import resolve


def session(path: Path, unpack_once: bool = False) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.add_session_config_entry("session.disable_quant_qdq", str(int(unpack_once)))
    return onnxruntime.InferenceSession(path, options)


def main() -> None:
    torch.set_num_threads(1)
    model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True).eval()
    images = torch.randn(8, 3, 224, 224, generator=torch.Generator().manual_seed(0))
    with tempfile.TemporaryDirectory() as folder:
        dense, packed = Path(folder, "float.onnx"), Path(folder, "packed.onnx")
        with warnings.catch_warnings(action="ignore"):  # that nothing is packed
            dense_bytes = export_onnx(model, images[:2], dense)
        for group in resolve(model, Uniform(4)):  # neither size nor speed depends on how the codes were found
            group.assign(group.project(group.weights()))
        packed_bytes = export_onnx(model, images[:2], packed)
        sessions = {
            "float": session(dense),
            "4 bits": session(packed),
            "4 bits, unpacked once": session(packed, True),
        }
    print(f"{dense_bytes:,} bytes as floats, {packed_bytes:,} at 4 bits: {dense_bytes / packed_bytes:.2f}x")
    for batch, rounds in ((1, 15), (8, 5)):
        times: dict[str, list[float]] = {name: [] for name in sessions}
        for _ in range(rounds):
            for name, runner in sessions.items():
                began = time.process_time()
                [outputs] = runner.run(None, {runner.get_inputs()[0].name: images[:batch].numpy()})
                times[name].append(1000 * (time.process_time() - began))
        print(
            f"batch {batch}:",
            ", ".join(f"{name} {statistics.median(ms):.0f} ms" for name, ms in times.items()),
        )
    with torch.no_grad():
        print(f"difference from PyTorch: {(model(images) - torch.tensor(outputs)).abs().max():.1e}")


if __name__ == "__main__":
    main()
