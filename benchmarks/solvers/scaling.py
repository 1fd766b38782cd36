"""Fit random, badly scaled problems on 1 to 7 shards: `python -m benchmarks.solvers.scaling`.

Each fit must come within 1e-6 of scikit-learn's objective, or else warn. The exit code says if all did.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from rich.progress import track
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

from lightning_admm import solvers

PEERS = {"Lasso": {"tol": 1e-12, "max_iter": 30_000}, "Ridge": {"solver": "svd"}}
TOLERANCE = 1e-6


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    alpha: float
    n_shards: int


class Outcome(NamedTuple):
    excess: float
    """Our objective over scikit-learn's, less 1."""
    warned: bool
    peer_warned: bool

    @property
    def verdict(self) -> str:
        return "warns" if self.warned else "matches" if self.excess <= TOLERANCE else "silently wrong"


def random_case(seed: int) -> Case:
    """Tall or wide, perhaps correlated and off centre, with column norms that span eight decades."""
    random = np.random.default_rng(seed)
    rows, columns = random.integers(15, 150), int(np.exp(random.uniform(np.log(5), np.log(300))))
    correlation = random.choice([0, 0.5, 0.9])
    X = (1 - correlation) ** 0.5 * random.standard_normal((rows, columns))
    X += correlation**0.5 * random.standard_normal((rows, 1)) + random.choice([0, 3])
    y = X[:, :5] @ random.normal(0, 2, 5) + 10 ** random.uniform(-2, 0) * random.standard_normal(rows)
    X *= random.permutation(np.logspace(-4, 4, columns))
    return Case(X, y, 10 ** random.uniform(-6, 1), 1 + seed % 7)


def _fit(kind: str, model: Any, case: Case) -> tuple[float, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model.fit(case.X, case.y)
    squares, w = (model.predict(case.X) - case.y) ** 2, model.coef_
    if kind == "Lasso":
        objective = squares.mean() / 2 + case.alpha * np.abs(w).sum()
    else:
        objective = squares.sum() + case.alpha * w @ w
    return objective, any(warning.category is ConvergenceWarning for warning in caught)


def compare(kind: str, seed: int, **options: Any) -> Outcome:
    case = random_case(seed)
    ours, warned = _fit(kind, getattr(solvers, kind)(case.alpha, case.n_shards, **options), case)
    theirs, peer_warned = _fit(kind, getattr(linear_model, kind)(case.alpha, **PEERS[kind]), case)
    return Outcome(ours / theirs - 1, warned, peer_warned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="that of the first problem")
    options = parser.parse_args()
    seeds, wrong = range(options.seed, options.seed + options.problems), 0
    for kind in PEERS:
        outcomes = {seed: compare(kind, seed) for seed in track(seeds, kind, transient=True)}
        counts = Counter(outcome.verdict for outcome in outcomes.values())
        wrong += counts["silently wrong"]
        for seed, outcome in outcomes.items():
            if outcome.verdict != "matches":
                print(f"  seed {seed}: {outcome.verdict}, {outcome.excess:+.1e} from scikit-learn")
        worst = max((o.excess for o in outcomes.values() if not o.warned), default=np.nan)
        print(
            f"{kind}: {dict(counts)}. Without a warning, at most {worst:.1e} above scikit-learn, "
            f"which itself warned {sum(o.peer_warned for o in outcomes.values())} times."
        )
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
