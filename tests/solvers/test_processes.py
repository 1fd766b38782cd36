import numpy as np
import pytest

from tests.decentralized.ranks import needs_fork, on_ranks
from tests.solvers.ranks import FITS, work
from tests.solvers.regressions import PROBLEMS, assert_same_model, peer

pytestmark = needs_fork


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(work, 3)


@pytest.mark.parametrize("name", FITS)
def test_three_processes_give_the_answer_of_one(ranks, name):
    kind, problem, _ = FITS[name]
    models = [seen[name][0] for seen in ranks]
    alone = kind(1.0).fit(*PROBLEMS[problem])
    assert_same_model(models[0], alone)
    assert models[0].history_["objective"][-1] == pytest.approx(alone.history_["objective"][-1])
    assert all((model.coef_ == models[0].coef_).all() for model in models)


@pytest.mark.parametrize("name", FITS)
def test_each_sends_a_few_vectors_an_iteration(ranks, name):
    for model, sent in (seen[name] for seen in ranks):
        assert max(sent) <= model.n_features_in_ + 1
        assert sum(sent) / max(model.n_iter_, 10) < 10 * model.n_features_in_


def test_fifty_times_the_rows_send_no_more(ranks):
    assert ranks[2]["more rows"][1] == ranks[2]["plain lasso"][1]


def test_the_general_solver_sums_the_terms_of_all(ranks):
    expected = peer("Lasso", 1.0, fit_intercept=False).fit(*PROBLEMS["diabetes"]).coef_
    np.testing.assert_allclose(ranks[1]["general"], expected, atol=0.01)


def test_bad_input_in_one_process_stops_all(ranks):
    assert ["contains NaN" in seen["nan"] for seen in ranks] == [False, True, False]
    assert "1 of the 3 processes" in ranks[0]["nan"]
    for rank, seen in enumerate(ranks):
        assert f"differ in features ({10 - rank} here)" in seen["columns"]
        assert "differ in alpha" in seen["alpha"]
