"""Three gloo processes on loopback, each with its own rows. Each returns what it saw."""

import numpy as np
import torch
import torch.distributed as dist

from lightning_admm import L1
from lightning_admm.solvers import Lasso, Ridge, minimize
from tests.solvers.regressions import PROBLEMS

FITS = {
    "lasso": (Lasso, "unlike shards", {}),
    "plain lasso": (Lasso, "diabetes", {"polish": False}),
    "wide lasso": (Lasso, "wide", {"n_shards": 2}),
    "working sets": (Lasso, "very wide", {}),
    "ridge": (Ridge, "five decades", {}),
    "wide ridge": (Ridge, "wide", {}),
}


def own_rows(problem, rank):
    X, y = PROBLEMS[problem]
    return tuple(np.split(part, [5, len(y) // 3])[rank] for part in (X, y))


def refusal(model, X, y):
    try:
        model.fit(X, y)
    except ValueError as error:
        return str(error)


def work(rank):
    sent, seen, all_reduce = [], {}, dist.all_reduce
    dist.all_reduce = lambda tensor: sent.append(tensor.numel()) or all_reduce(tensor)

    def fit(model, X, y):
        sent.clear()
        return model.fit(X, y), list(sent)

    for name, (kind, problem, options) in FITS.items():
        seen[name] = fit(kind(1.0, distributed=True, **options), *own_rows(problem, rank))
    X, y = own_rows("diabetes", rank)
    seen["more rows"] = fit(Lasso(distributed=True, polish=False), np.tile(X, (50, 1)), np.tile(y, 50))
    seen["nan"] = refusal(Lasso(distributed=True), X * (np.nan if rank == 1 else 1), y)
    seen["columns"] = refusal(Lasso(distributed=True), X[:, rank:], y)
    seen["alpha"] = refusal(Lasso(1 + rank, distributed=True), X, y)

    a, b = torch.tensor(X), torch.tensor(y)

    def prox(v, step):
        return torch.linalg.solve(a.T @ a + torch.eye(10) / step, a.T @ b + v / step)

    seen["general"] = minimize(None, L1(442.0), 0 * a[0], prox=prox, distributed=True, tol=1e-6).y
    return seen
