import pytest
import torch
from torch import nn

from tests.kernels import graphed
from tests.strict import STAND_IN, RefusedError, Strict, on_device

REFUSED = {
    "no kernel": lambda x: x.take(torch.tensor([0], device=x.device)),
    "torch 2.9": lambda x: torch.linalg.qr(x),
    "in torch 2.9": lambda x: torch.cholesky_solve(x, x),
    "float64": lambda x: x.double(),
    "no float64": lambda x: torch.zeros(2, dtype=torch.float64, device=x.device),
    "deterministic": lambda x: x.kthvalue(1),
    "deterministic CUDA": lambda x: x.cumsum(0),
    "two devices": lambda x: x + torch.ones(3),
    "on two devices": lambda x: torch.zeros(()).add_(x.sum()),
    "numpy": lambda x: x.numpy(),
}
READS = [
    lambda x: x.sum().item(),
    lambda x: bool(x.any()),
    lambda x: torch.equal(x, x),
    lambda x: x.nonzero(),
    lambda x: x[x > 0],
    lambda x: x.unique(),
    lambda x: x.tolist(),
    lambda x: x.numpy(force=True),
    lambda x: x.cpu().double().cumsum(0).tolist(),
    lambda x: x.to("cpu", torch.float64),
    lambda x: x.to(torch.zeros(1)),
    lambda x: torch.zeros(3, 3).copy_(x),
    lambda x: torch.linalg.cholesky(x),
]


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("reason", REFUSED)
def test_refuses_on_the_device_what_it_lets_the_host_do(reason, inference):
    with torch.inference_mode(inference), Strict() as strict:
        x = torch.eye(3).to(strict.device)
        REFUSED[reason](x.cpu())
        with pytest.raises(RefusedError, match=reason):
            REFUSED[reason](x * 2)


@pytest.mark.parametrize("read", READS)
def test_counts_each_read_once(read):
    with Strict() as strict:
        read(torch.eye(3))
        assert not strict.reads
        read(torch.eye(3, device=strict.device))
    assert strict.reads.total() == 1


def test_counts_calls_views_and_bytes():
    with Strict() as strict:
        x = torch.ones(256).to(strict.device)
        strict.clear()
        (x + x).view(2, -1).add(torch.tensor(1.0)).long().cumsum(0)
        torch.ones(9) + 1
    assert strict.calls == {"add": 2, "_to_copy": 1, "cumsum": 1}
    assert (strict.views, strict.reads) == ({"view": 1}, {})
    assert (strict.held, strict.peak) == (1024, 1024 + 2 * 2048)
    assert x.device == torch.device("cpu")


def test_a_plain_step_stays_on_the_device_and_reads_nothing():
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(8, 2))
    with Strict() as strict:
        optimizer = torch.optim.Adam(model.to(strict.device).parameters())
        x, y = torch.randn(4, 1, 4, 4).to(strict.device), torch.tensor([0, 1, 0, 1], device=strict.device)
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
        assert all(
            w.grad.device == optimizer.state[w]["exp_avg"].device == STAND_IN for w in model.parameters()
        )
        assert strict.calls["convolution_backward"] == 1
        assert not strict.reads
        assert not any(map(on_device, model.cpu().state_dict().values()))


@pytest.mark.parametrize("draw", [torch.randn_like, lambda x: torch.rand(3, device=x.device)])
def test_the_device_has_a_generator_of_its_own(draw):
    with Strict() as strict:
        x, draws = torch.ones(3).to(strict.device), []
        for _ in range(2):
            host = torch.default_generator.manual_seed(0).get_state()
            draws.append(draw(x).tolist())
            assert torch.equal(torch.get_rng_state(), host)
    assert draws[0] != draws[1]


def test_attention_needs_the_mask_that_it_saved():
    with Strict() as strict:
        x = torch.randn(2, 2, 5, 8).to(strict.device).requires_grad_()
        mask = torch.ones(5, 5, dtype=torch.bool).tril().to(strict.device)
        nn.functional.scaled_dot_product_attention(x, x, x, mask).sum().backward()
        with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.contiguous, lambda saved: saved):
            total = nn.functional.scaled_dot_product_attention(x, x, x, mask).sum()
        with pytest.raises(RefusedError, match="not correctly aligned"):
            total.backward()


def test_a_recurrent_layer_has_no_backward_pass_in_evaluation_mode():
    with Strict() as strict:
        layer, x = nn.GRU(2, 2).to(strict.device), torch.ones(3, 2).to(strict.device)
        layer(x)[0].sum().backward()
        with pytest.raises(RuntimeError, match="only be called in training mode"):
            layer.eval()(x)[0].sum().backward()


def test_a_convolution_keeps_ten_bits_of_its_factors():
    with Strict() as strict:
        x = torch.tensor([[[1 + 2**-10, 1 + 2**-12]]]).to(strict.device)
        assert torch.conv1d(x, torch.ones_like(x[..., :1])).tolist() == [[[1 + 2**-10, 1]]]


def test_a_graph_overwrites_its_last_result():
    double = graphed(lambda x: 2 * x)
    first = double(torch.tensor(1.0))
    assert double(torch.tensor(2.0)) == first == 4
