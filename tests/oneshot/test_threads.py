"""Calls that overlap in two threads leave the process's settings as they were."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import nn

from lightning_admm import Binary, compress
from lightning_admm.oneshot.capture import precision


def overlap(first, second):
    """Each gets a function to call in its middle. The first to begin is also the first to end."""
    has_begun, has_joined, has_ended = (threading.Event() for _ in range(3))

    def pause(own, other):
        own.set()
        assert other.wait(30)

    with ThreadPoolExecutor(2) as pool:
        earlier = pool.submit(first, partial(pause, has_begun, has_joined))
        assert has_begun.wait(30)
        later = pool.submit(second, partial(pause, has_joined, has_ended))
        earlier.result()
        has_ended.set()
        later.result()


def test_the_compiler_and_the_generators_come_back():
    graphs = []
    double = torch.compile(lambda x: 2 * x, backend=lambda graph, _: graphs.append(graph) or graph)

    def job(layer, pause):
        layer.register_forward_pre_hook(lambda _, args: pause() or double(*args))
        compress(layer, [torch.eye(4)], Binary(), progress=False)

    jobs = [partial(job, nn.Linear(4, 4)) for _ in range(2)]
    random.seed(1), np.random.seed(1), torch.manual_seed(1)
    overlap(*jobs)
    assert not graphs
    double(torch.ones(1))
    assert graphs
    assert random.random() == random.Random(1).random()
    assert np.random.rand() == np.random.RandomState(1).rand()
    assert torch.rand(1) == torch.rand(1, generator=torch.Generator().manual_seed(1))


def test_the_precision_of_products_comes_back(monkeypatch):
    monkeypatch.setattr(precision, "has_fast_bfloat16", lambda: True)
    monkeypatch.setattr(precision, "_is_onednn_exact", lambda: True)
    before = torch.backends.mkldnn.matmul.fp32_precision

    def job(pause):
        with precision.fast_float32(torch.empty(256, 256)):
            pause()

    overlap(job, job)
    assert torch.backends.mkldnn.matmul.fp32_precision == before
