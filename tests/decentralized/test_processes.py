"""Four real processes against the simulation."""

import itertools
from unittest import mock

import lightning as L
import pytest
import torch
import torch.distributed as dist

from lightning_admm import Ball
from lightning_admm.decentralized import (
    ChocoSGD,
    ExactDiffusion,
    LowBit,
    PacedPrimalDual,
    PrimalDual,
    ProxPDA,
    RandomK,
    ScaledSign,
    TopK,
    Topology,
    nonconvex_regression,
    simulate,
)
from lightning_admm.decentralized.exchange import DistributedExchange
from lightning_admm.decentralized.simulation import prox_of
from tests.decentralized.ranks import needs_fork, on_ranks, trainer_for
from tests.toys import Recorder

pytestmark = needs_fork

PROBLEM = nonconvex_regression(4)
STEP, ITERATIONS = 0.003, 30
COMPRESSORS = [None, TopK(count=5), RandomK(count=5), ScaledSign()]
GRAPHS = ["ring", "star", "complete", [(0, 2), (2, 1), (1, 3)]]
METHODS = [PrimalDual(), PacedPrimalDual(), ChocoSGD(), ProxPDA()]
CASES = [
    {"method": method, "compressor": compressor, "graph": GRAPHS[(i + j) % 4]}
    for (i, method), (j, compressor) in itertools.product(enumerate(METHODS), enumerate(COMPRESSORS))
] + [{"method": ExactDiffusion(), "compressor": LowBit(), "graph": "ring"}]
FITS = [
    {"method": PrimalDual(), "compressor": TopK(count=5), "graph": "ring"},
    {"method": PacedPrimalDual(), "compressor": ScaledSign(), "graph": "star"},
]


def own_gradient(x):
    return PROBLEM.gradient(x.repeat(4, 1))[dist.get_rank()]


class Node(L.LightningModule):
    """Its gradient is the problem's. The vector is cut in two, as a network's parameters are."""

    def __init__(self, schedule=lambda step: 1.0):
        super().__init__()
        self.parts = torch.nn.ParameterList([torch.zeros(4, 3), torch.zeros(8)]).double()
        self.schedule = schedule

    @property
    def x(self):
        return torch.cat([part.flatten() for part in self.parts])

    def training_step(self, batch):
        return own_gradient(self.x.detach()) @ self.x

    def on_train_batch_end(self, *_):
        self.last = self.x.detach()

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), STEP)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, self.schedule)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def fitted(module, **case):
    log, sent, send = Recorder(), [], dist.batch_isend_irecv

    def spy(transfers):
        sent.extend((t.peer, t.tensor.nbytes) for t in transfers if t.op is dist.isend)
        return send(transfers)

    trainer = trainer_for(**case, max_epochs=1, logger=log, log_every_n_steps=10, precision="64-true")
    with (
        mock.patch.object(dist, "batch_isend_irecv", spy),
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as joint,
    ):
        trainer.fit(module, list(range(ITERATIONS)))
    large = sum(call.args[0].numel() == 20 for call in joint.call_args_list)
    return {
        "last": module.last,
        "average": module.x.detach(),
        "log": log.rows,
        "sent": sent,
        "averages": large,
    }


def halving(step):
    return 0.5 ** (step // 10)


def work(rank):
    runs = []
    for case in CASES:
        exchange = DistributedExchange(Topology(case["graph"], 4), case["compressor"], PROBLEM.start)
        run = case["method"].started(exchange)
        for _ in range(ITERATIONS):
            run.step(-STEP * own_gradient(run.x)[None], prox_of(Ball(), STEP))
        runs.append((run.x[0], exchange.bytes_sent))
    scheduled = fitted(Node(halving), method=PrimalDual(pull=0, dual_step=0.2))
    return {"runs": runs, "fits": [fitted(Node(), **case) for case in FITS], "scheduled": scheduled}


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(work, 4)


def simulated(case, **options):
    return simulate(PROBLEM, **case, step=STEP, iterations=ITERATIONS, tolerance=None, **options)


def assert_equal(actual, expected):
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("index", range(len(CASES)), ids=lambda index: str(CASES[index].values()))
def test_the_methods(ranks, index):
    xs, sent = zip(*(rank["runs"][index] for rank in ranks), strict=True)
    history = simulated(CASES[index], term=Ball())
    assert_equal(torch.stack(xs), history.x)
    assert sum(sent) / 4 == history.bytes_sent[-1]


@pytest.mark.parametrize("index", range(len(FITS)))
def test_the_strategy_under_plain_sgd(ranks, index):
    fits, history = [rank["fits"][index] for rank in ranks], simulated(FITS[index])
    assert_equal(torch.stack([fit["last"] for fit in fits]), history.x)
    for fit in fits:
        assert_equal(fit["average"], history.x.mean(0))
    distance = (history.x - history.x.mean(0)).square().sum(1).mean().sqrt()
    assert fits[0]["log"][-1]["decentralized/disagreement"] == pytest.approx(float(distance))


@pytest.mark.parametrize("index", range(len(FITS)))
def test_only_neighbours_get_messages_and_the_log_counts_their_bytes(ranks, index):
    fits = [rank["fits"][index] for rank in ranks]
    assert [sorted({peer for peer, _ in fit["sent"]}) for fit in fits] == Topology(
        FITS[index]["graph"], 4
    ).neighbours
    total = sum(size for fit in fits for _, size in fit["sent"])
    assert [(row["step"], row["decentralized/bytes_sent"]) for row in fits[0]["log"]] == [
        (10 * part - 1, total / 4 * part / 3) for part in (1, 2, 3)
    ]
    assert [fit["averages"] for fit in fits] == [2] * 4  # At the start and at the end.


def test_mu_stays_as_it_is_when_the_learning_rate_falls(ranks):
    x, mu = torch.zeros(2, 4, 20, dtype=torch.float64)
    for step in range(ITERATIONS):
        c = STEP * halving(step)
        x = x - c * (PROBLEM.gradient(x) + mu)
        mu = mu + 0.2 / 4 / c * (2 * x - x.roll(1, 0) - x.roll(-1, 0))
    assert_equal(torch.stack([rank["scheduled"]["last"] for rank in ranks]), x)
