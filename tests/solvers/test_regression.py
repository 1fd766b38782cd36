import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks.solvers.scaling import compare
from lightning_admm import solvers
from lightning_admm.solvers import Lasso, Ridge
from tests.solvers.regressions import PROBLEMS, assert_same_model, peer, reference, synthetic

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
both = pytest.mark.parametrize("kind", ["Lasso", "Ridge"])
DIABETES = PROBLEMS["diabetes"]


@both
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("n_shards", [1, 7])
def test_defaults_match_scikit_learn(kind, problem, n_shards):
    X, y = PROBLEMS[problem]
    for alpha in (1.0, 0.1):
        ours, theirs = getattr(solvers, kind)(alpha, n_shards).fit(X, y), reference(kind, problem, alpha)
        assert_same_model(ours, theirs)
        np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5 * y.std())
        if kind == "Lasso":
            assert (ours.coef_ == 0).tolist() == (theirs.coef_ == 0).tolist()


@both
@pytest.mark.parametrize("problem", ["diabetes", "wide", "five decades"])
@pytest.mark.parametrize("n_shards", [1, 7])
def test_admm_gets_there_without_polishing(kind, problem, n_shards):
    ours = getattr(solvers, kind)(1.0, n_shards, polish=False).fit(*PROBLEMS[problem])
    assert_same_model(ours, reference(kind, problem, 1.0), 1e-5)


@pytest.mark.parametrize("relaxation", [1.0, 1.8])
def test_the_iterates_are_those_of_a_plain_consensus_loop(relaxation):
    X, b = synthetic(30, 6)
    X, rho, alpha = X / np.linalg.norm(X, axis=0), 0.7, 0.1
    parts = list(zip(np.split(X, 3), np.split(b, 3), strict=True))
    y, lam, rows = np.zeros(6), np.zeros((3, 6)), []
    for _ in range(5):
        x = np.array(
            [
                np.linalg.solve(A.T @ A + rho * np.eye(6), A.T @ c + rho * y - own)
                for (A, c), own in zip(parts, lam, strict=True)
            ]
        )
        relaxed, previous = relaxation * x + (1 - relaxation) * y, y
        z = (relaxed + lam / rho).mean(0)
        y = np.sign(z) * np.maximum(np.abs(z) - 30 * alpha / (3 * rho), 0)
        lam += rho * (relaxed - y)
        objective = ((X @ y - b) ** 2).mean() / 2 + alpha * np.abs(y).sum()
        rows.append([objective, np.linalg.norm(x - y), rho * 3**0.5 * np.linalg.norm(y - previous), rho])

    model = Lasso(alpha, 3, fit_intercept=False, rho=rho, relaxation=relaxation, max_iter=5, polish=False)
    with pytest.warns(ConvergenceWarning, match="max_iter=5"):
        model.fit(X, b)
    np.testing.assert_allclose(model.coef_, y)
    assert list(model.history_) == ["objective", "primal_residual", "dual_residual", "rho"]
    np.testing.assert_allclose(np.transpose(list(model.history_.values())), rows)


@pytest.mark.parametrize("rho", [1e-6, 1e6])
def test_one_small_residual_does_not_stop_it(rho):
    with pytest.warns(ConvergenceWarning):
        Lasso(0.1, rho=rho, tol=1e-3, max_iter=30, polish=False).fit(*DIABETES)


@pytest.mark.parametrize("n_shards", [1, 3])
def test_a_rho_that_keeps_changing_costs_one_eigendecomposition_a_shard(n_shards, monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    last = Lasso(n_shards=n_shards).fit_path(*DIABETES, np.geomspace(2, 0.1, 30))[-1]
    assert len(calls) == n_shards
    assert_same_model(last, reference("Lasso", "diabetes", 0.1))


@both
@pytest.mark.parametrize("seed", [0, 2, 3, 4, 1007, 1079])
def test_badly_scaled_problems_match_scikit_learn_or_warn(kind, seed):
    assert compare(kind, seed).verdict != "silently wrong"


@both
def test_small_residuals_with_a_wide_gap_do_not_stop_it(kind):
    model = getattr(solvers, kind)(1e-4, 3, tol=1e-3, max_iter=200, polish=False)
    with pytest.warns(ConvergenceWarning, match="max_iter=200 with a duality gap"):
        model.fit(*synthetic(20, 60, decades=8))


def test_a_gap_that_rounding_keeps_open_warns_early_on_wide_data_alone():
    with pytest.warns(ConvergenceWarning, match="Rounding errors.*duality gap"):
        assert Lasso(1e-8).fit(*synthetic(20, 60, decades=8)).n_iter_ < 1000
    X, y = DIABETES
    np.testing.assert_allclose(Lasso(1e-16).fit(X, y).coef_, np.linalg.lstsq(X, y - y.mean())[0])


def test_the_ridge_history_holds_scikit_learns_objective():
    X, y = DIABETES
    model = Ridge(0.5, 3).fit(X, y)
    expected = ((model.predict(X) - y) ** 2).sum() + 0.5 * model.coef_ @ model.coef_
    assert model.history_["objective"][-1] == pytest.approx(expected)
    assert len(model.history_["objective"]) == model.n_iter_


def test_the_dual_gap_bounds_the_error_and_closes():
    early, late = Lasso(0.1, tol=0.1, polish=False).fit(*DIABETES), Lasso(0.1).fit(*DIABETES)
    assert 0 < early.history_["objective"][-1] - late.history_["objective"][-1] <= early.dual_gap_
    assert late.dual_gap_ < 1e-9


@both
@pytest.mark.parametrize("problem", ["diabetes", "wide"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weights_and_several_targets(kind, problem, fit_intercept):
    X, y = PROBLEMS[problem]
    weights, Y = np.arange(len(X)) % 4, np.column_stack([y, 7 - 2 * y[::-1]])
    ours = getattr(solvers, kind)(0.3, 3, fit_intercept=fit_intercept).fit(X, Y, weights)
    assert_same_model(ours, peer(kind, 0.3, fit_intercept=fit_intercept).fit(X, Y, weights))


@both
def test_one_column_of_targets_gives_scikit_learns_shapes(kind):
    X, y = DIABETES
    ours, theirs = getattr(solvers, kind)().fit(X, y[:, None]), peer(kind, 1.0).fit(X, y[:, None])
    assert ours.predict(X).shape == theirs.predict(X).shape


@both
@pytest.mark.parametrize("n_shards", [1, 3])
def test_no_penalty_gives_least_squares(kind, n_shards):
    X, y = DIABETES
    X = np.column_stack([X, X[:, 0]])
    with_ones = np.column_stack([X, np.ones(len(X))])
    expected = with_ones @ np.linalg.lstsq(with_ones, y)[0]
    np.testing.assert_allclose(getattr(solvers, kind)(0, n_shards).fit(X, y).predict(X), expected, rtol=1e-6)


@pytest.mark.parametrize("factor", [1, 1e6])
def test_from_the_largest_useful_alpha_on_all_is_zero(factor):
    X, y = DIABETES
    model = Lasso(factor * np.abs(X.T @ (y - y.mean())).max() / len(y)).fit(X, y)
    assert not model.coef_.any()
    assert model.intercept_ == pytest.approx(y.mean())


@both
def test_a_constant_target_and_more_shards_than_rows(kind):
    model = getattr(solvers, kind)(1.0, 9).fit(DIABETES[0][:4], np.full(4, 3.0))
    assert (model.intercept_, model.coef_.any()) == (3, False)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_the_target_do_not_matter(unit):
    X, y = DIABETES
    plain, scaled = Lasso(0.1, polish=False).fit(X, y), Lasso(0.1 * unit, polish=False).fit(X, y * unit)
    np.testing.assert_allclose(scaled.coef_ / unit, plain.coef_)
    assert scaled.n_iter_ == plain.n_iter_


@both
def test_a_path_reads_each_shard_once_and_keeps_the_order(kind, grams):
    estimator, alphas = getattr(solvers, kind)(n_shards=3), [0.1, 1.0, 0.3]
    models = estimator.fit_path(*DIABETES, alphas)
    assert grams == [(147, 10), (147, 10), (148, 10)]
    assert not hasattr(estimator, "coef_")
    for model, alpha in zip(models, alphas, strict=True):
        assert model.alpha == alpha
        assert_same_model(model, reference(kind, "diabetes", alpha))


def test_warm_starts_save_iterations():
    alphas, model = np.geomspace(0.2, 0.19, 4), Lasso(polish=False, tol=1e-4)
    cold = sum(model.set_params(alpha=alpha).fit(*DIABETES).n_iter_ for alpha in alphas)
    assert sum(fitted.n_iter_ for fitted in model.fit_path(*DIABETES, alphas)) < 0.8 * cold
    warm = Lasso(0.1, 3, warm_start=True).fit(*DIABETES)
    assert warm.fit(*DIABETES).n_iter_ == 1
    assert_same_model(warm.fit(*PROBLEMS["wide"]), reference("Lasso", "wide", 0.1))
