"""Each contender, as a function from a problem and its own kind of tolerance to the coefficients."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn import linear_model

from benchmarks.solvers.problems import Problem
from lightning_admm.solvers import Lasso

Contender = Callable[[Problem, float], np.ndarray]
OURS, UNPOLISHED, DEFAULT = "ours", "ours, no polishing", "scikit-learn"


def _fit(kind: Any, problem: Problem, tol: float, **options: Any) -> np.ndarray:
    model = kind(problem.alpha, tol=tol, fit_intercept=problem.fit_intercept, **options)
    return model.fit(problem.X, problem.y).coef_


def _scikit_learn(problem: Problem, tol: float, precompute: bool) -> np.ndarray:
    options = {"precompute": precompute, "copy_X": problem.fit_intercept, "max_iter": 10**6}
    return _fit(linear_model.Lasso, problem, tol, **options)


def _skglm_gram(problem: Problem, tol: float) -> np.ndarray:
    from skglm.penalties import L1
    from skglm.solvers import GramCD

    X = problem.X - problem.X.mean(0) if problem.fit_intercept else problem.X  # It fits no intercept.
    return GramCD(10**6, tol=tol, fit_intercept=False).solve(X, problem.y, None, L1(problem.alpha))[0]


def contenders() -> dict[str, Contender]:
    """Ours, and the peers that are installed."""
    found: dict[str, Contender] = {
        OURS: partial(_fit, Lasso),
        UNPOLISHED: partial(_fit, Lasso, polish=False),
        DEFAULT: partial(_scikit_learn, precompute=False),
        "with precompute": partial(_scikit_learn, precompute=True),
    }
    if find_spec("celer"):
        import celer

        found["celer"] = partial(_fit, celer.Lasso, max_iter=1000)
    if find_spec("skglm"):
        import skglm

        found |= {"skglm": partial(_fit, skglm.Lasso, max_iter=1000), "skglm GramCD": _skglm_gram}
    return found
