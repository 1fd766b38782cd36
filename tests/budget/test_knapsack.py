"""The allocation, against brute force."""

import itertools

import numpy as np
import pytest

from lightning_admm.budget.knapsack import choose


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_knapsack_matches_brute_force(unit):
    random = np.random.default_rng(0)
    for _ in range(30):
        sizes, errors = random.integers(1, 100 * unit, (4, 5)), random.random((4, 5))
        capacity = sizes.min(1).sum() + random.integers(200 * unit)
        plans = np.array(list(itertools.product(range(5), repeat=4)))
        fits = sizes[range(4), plans].sum(1) <= capacity
        chosen = choose(list(sizes), list(errors), capacity)
        assert sizes[range(4), chosen].sum() <= capacity
        assert errors[range(4), chosen].sum() == pytest.approx(errors[range(4), plans[fits]].sum(1).min())
