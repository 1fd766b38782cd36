"""Brevitas on a CNN: Qronos or learned rounding from least-squares steps, and then bias correction."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import torch
from brevitas.graph.calibrate import bias_correction_mode
from brevitas.inject.enum import ScalingImplType
from brevitas.nn import QuantConv2d
from brevitas.quant import Int8WeightPerChannelFloatMSE
from brevitas_examples.common.learned_round import learned_round_args as arguments
from brevitas_examples.common.learned_round.learned_round_method import LearnedRoundArgs
from brevitas_examples.common.learned_round.learned_round_trainer import LearnedRoundTrainer
from brevitas_examples.imagenet_classification.ptq import learned_round_utils as vision
from brevitas_examples.imagenet_classification.ptq.ptq_common import apply_qronos
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.pretrained.task import Job


@contextmanager
def _quantized(job: Job) -> Iterator[DataLoader]:
    """The model with Brevitas's layers. Afterwards the plain ones get their weights."""
    quantizer = Int8WeightPerChannelFloatMSE.let(
        bit_width=job.constraint.bits,
        narrow_range=False,
        scaling_impl_type=ScalingImplType.PARAMETER_FROM_STATS,
    )
    for name, layer in job.layers.items():
        shape = layer.in_channels, layer.out_channels, layer.kernel_size, layer.stride, layer.padding
        twin = QuantConv2d(*shape, bias=True, weight_quant=quantizer).eval()
        twin.weight.data, twin.bias.data = layer.weight.data.clone(), torch.zeros(layer.out_channels)
        twin.quant_weight()
        job.model.set_submodule(name, twin)
    yield DataLoader([(batch["x"], 0) for batch in job.calibration], batch_size=None)
    with torch.no_grad():
        with bias_correction_mode(job.model.eval()):
            for batch in job.calibration:
                job.model(**batch)
        modules = list(job.model.modules())
        for name, layer in job.layers.items():
            twin = job.model.get_submodule(name)
            layer.weight.copy_(twin.quant_weight().value)
            _absorb(twin.bias, modules[modules.index(twin) :])
            job.model.set_submodule(name, layer)


def _absorb(bias: Tensor, later: list[nn.Module]) -> None:
    """The convolutions have no bias, so the correction goes into the next normalization."""
    next(layer for layer in later if isinstance(layer, nn.BatchNorm2d)).running_mean.sub_(bias)


def qronos(job: Job, *, alpha: float = 1e-6) -> None:
    with _quantized(job) as loader:
        apply_qronos(job.model, loader, act_order=True, alpha=alpha)


def learned_round(job: Job, *, iters: int = 200, batch: int = 8, lr: float | None = None) -> None:
    """Block by block, by signed gradients at a falling rate, which suits runs this short."""
    falling = arguments.LRSchedulerArgs("LinearLR", {"start_factor": 1.0, "end_factor": 0.0})
    rounding = arguments.OptimizerArgs("learned_round", "SignSGD", lr or 1 / iters, {}, falling)
    training = arguments.TrainingArgs([rounding], batch, iters, [arguments.LossArgs("mse")], use_amp=False)
    handler = arguments.HandlerSpec("learned_round", LearnedRoundArgs("identity"))
    # Nothing is offloaded here, and Accelerate's search for its hooks fails on Brevitas's quantizers.
    with _quantized(job) as loader, patch(f"{LearnedRoundTrainer.__module__}.remove_hooks"):
        blocks = job.task.blocks(job.model)
        LearnedRoundTrainer(config=arguments.TrainerConfig(training, [handler])).train(
            model=job.model,
            model_forward=vision.vision_forward,
            block_forward=vision.vision_block_forward,
            data_loader=loader,
            cache=vision.CacheVision(),
            get_blocks_fn=partial(vision.get_blocks, block_check_fn=lambda module, _: module in blocks),
            keep_gpu=True,
        )
