"""Regression problems that are hard in different ways, and scikit-learn's answers to them."""

from functools import cache

import numpy as np
from sklearn import linear_model
from sklearn.datasets import load_diabetes


def synthetic(rows, columns, *, correlation=0.0, decades=0, seed=0):
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns))
    X = np.sqrt(1 - correlation) * X + np.sqrt(correlation) * random.standard_normal((rows, 1))
    y = X[:, :5] @ [3, -2, 1.5, 1, -4] + 0.5 * random.standard_normal(rows)
    return X * random.permutation(np.logspace(-0.4 * decades, 0.6 * decades, columns)), y


def constant_column_and_shift():
    X, y = synthetic(100, 8)
    return np.column_stack([X + 50, np.full(100, 0.1), np.zeros(100)]), y + 1000


def sorted_by_target():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    return X[y.argsort()], np.sort(y)


PROBLEMS = {
    "diabetes": load_diabetes(return_X_y=True),
    "wide": synthetic(41, 120),
    "very wide": synthetic(60, 400, correlation=0.3),
    "five decades": synthetic(200, 20, decades=5),
    "wide and five decades": synthetic(41, 120, decades=5),
    "correlated": synthetic(151, 30, correlation=0.95),
    "constant column and shift": constant_column_and_shift(),
    "unlike shards": sorted_by_target(),
}


def peer(kind, alpha, **options):
    if kind == "Ridge":
        return linear_model.Ridge(alpha, solver="svd", **options)
    # On some processors, rounding keeps the relative gap of the badly scaled problems above 1e-14.
    return linear_model.Lasso(alpha, tol=1e-12, max_iter=1_000_000, **options)


@cache
def reference(kind, problem, alpha):
    return peer(kind, alpha).fit(*PROBLEMS[problem])


def assert_same_model(ours, theirs, tolerance=1e-6):
    assert np.shape(ours.coef_) == np.shape(theirs.coef_)
    slack = tolerance * np.abs(theirs.coef_).max()
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=slack)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=10 * tolerance, atol=10 * slack)
