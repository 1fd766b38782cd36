"""Tiny networks of real architectures, and a short run under `Width`."""

import timm
import torch
import transformers as hf
from torch import nn
from torchvision import models
from torchvision.models.resnet import BasicBlock, Bottleneck

from lightning_admm import Compression, Width

SIZES = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 32, "num_hidden_layers": 1}


def stem(width):
    return nn.Conv2d(3, width, 3, 2), nn.BatchNorm2d(width), nn.ReLU()


def head(width):
    return nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 5)


def resnet():
    return nn.Sequential(*stem(16), BasicBlock(16, 16), *head(16))


def timm_vit(**options):
    return timm.models.VisionTransformer(16, 8, num_classes=5, embed_dim=16, depth=1, num_heads=2, **options)


def language_model(family, **sizes):
    tokens = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id"), 0)
    config = getattr(hf, f"{family}Config")(vocab_size=20, **tokens, **SIZES, **sizes)
    return hf.AutoModelForCausalLM.from_config(config)


def torchvision_vit():
    model = models.VisionTransformer(16, 8, 1, 2, 16, 32, num_classes=5)
    nn.init.normal_(model.heads.head.weight)
    return model


OF_IMAGES = {
    "residual": (resnet, {"0": 8, "3.conv1": 8, "3.conv2": 8, "6": 5}),
    "depthwise": (
        lambda: models.MobileNetV2(5, 0.25, [[1, 32, 1, 1], [4, 32, 1, 1]]),
        {"features.2.conv.0.0": 16, "features.2.conv.1.0": 16, "features.3.0": 640},
    ),
    "grouped": (
        lambda: nn.Sequential(*stem(64), Bottleneck(64, 16, groups=4, base_width=32), *head(64)),
        {"3.conv1": 16, "3.conv2": 16, "3.conv3": 32},
    ),
    "concatenation": (
        lambda: models.DenseNet(4, (2,), 8, 2, num_classes=5),
        {"features.conv0": 4, "features.denseblock1.denselayer2.conv2": 2},
    ),
    "flatten": (
        lambda: nn.Sequential(nn.Conv2d(3, 6, 5, 4), nn.Sigmoid(), nn.Flatten(), nn.Linear(54, 5)),
        {"0": 3},
    ),
    "transposed": (
        lambda: nn.Sequential(
            *stem(8), nn.ConvTranspose2d(8, 12, 2, groups=2), nn.PReLU(12), nn.ConvTranspose2d(12, 3, 2)
        ),
        {"0": 4, "3": 6, "5": 3},
    ),
    "torchvision-vit": (torchvision_vit, {"encoder.layers.encoder_layer_0.mlp.0": 16, "conv_proj": 16}),
    "timm-vit": (timm_vit, {"blocks.0.mlp.fc1": 32, "blocks.0.attn.qkv": 48}),
    "timm-gated": (lambda: timm_vit(mlp_layer=timm.layers.GluMlp), {"blocks.0.mlp.fc1": 32}),
    "hf-vit": (
        lambda: hf.ViTForImageClassification(hf.ViTConfig(image_size=16, patch_size=8, **SIZES)),
        {"*.fc1": 16},
    ),
}
OF_TOKENS = {
    "llama": (lambda: language_model("Llama"), {"*.gate_proj": 16, "*.up_proj": 16, "*.q_proj": 16}),
    "gpt2": (lambda: language_model("GPT2"), {"*.c_fc": 32}),
}
"""Each network, with the outputs that some of its layers have at half the width."""


def images():
    return torch.randn(4, 3, 16, 16)


def logits(model, x):
    output = model(x)
    return getattr(output, "logits", output)


def trained(model, x, constraints=Width(0.5), rho="auto", steps=3):  # noqa: B008
    optimizer = torch.optim.Adam(model.train().parameters(), 0.01)
    compression = Compression(model, optimizer, constraints, steps=steps, rho=rho)
    for _ in range(steps):
        (logits(model, x) - 1).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
    compression.finish()
    return model.eval()
