"""The three estimators as scikit-learn, and a careless user, see them."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from lightning_admm.solvers import Lasso, LinearSVC, Ridge
from tests.solvers.regressions import PROBLEMS, peer, synthetic

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
each = pytest.mark.parametrize("kind", [Lasso, Ridge, LinearSVC])
X, TARGET = synthetic(60, 6)
Y = (TARGET > 0).astype(float)


@pytest.mark.parametrize("estimator", [Lasso(), Ridge(), LinearSVC()], ids=repr)
def test_scikit_learns_checks_pass(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("kind", [Lasso, Ridge])
def test_a_grid_search_scores_as_scikit_learn_does(kind):
    grid = {f"{kind.__name__.lower()}__alpha": [0.1, 3.0, 20.0]}
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3).fit(*PROBLEMS["diabetes"])
        for model in (kind(n_shards=2), peer(kind.__name__, 1.0))
    )
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


def test_a_grid_search_tunes_the_svm():
    grid = {"linearsvc__C": [1e-5, 1.0], "linearsvc__loss": ["hinge", "squared_hinge"]}
    search = GridSearchCV(make_pipeline(StandardScaler(), LinearSVC()), grid, cv=3, error_score="raise")
    assert search.fit(X, TARGET > 2).best_params_["linearsvc__C"] == 1
    assert search.best_score_ > (TARGET <= 2).mean() + 0.1


@each
def test_frames_and_tensors_give_the_answer_of_arrays(kind):
    expected, before = kind(0.1).fit(X, Y), X.copy()
    frame, tensor = pd.DataFrame(X, columns=list("abcdef")), torch.tensor(X, requires_grad=True)
    for features, targets in [(tensor, torch.tensor(Y)), (frame, pd.Series(Y))]:
        model = kind(0.1).fit(features, targets)
        np.testing.assert_allclose(model.predict(features), expected.predict(X))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("fedcba")])
    np.testing.assert_allclose(kind(0.1).fit(tensor.bfloat16(), Y).coef_, expected.coef_, atol=0.01)
    assert (before == X).all()


def test_an_array_after_a_frame_forgets_the_names():
    model = Lasso().fit(pd.DataFrame(X, columns=list("abcdef")), Y).fit(X[:, :4], Y)
    assert (model.n_features_in_, hasattr(model, "feature_names_in_")) == (4, False)


@each
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.where(X > 2, np.nan, X), Y), "X contains NaN"),
        ((X, np.where(Y, np.inf, 0)), "y contains infinity"),
        ((X[:0], Y[:0]), "0 sample"),
        ((X[:, :0], Y), "0 feature"),
        ((X, Y[1:]), "inconsistent numbers of samples"),
        ((X * 1e200, Y), "overflow"),
        ((torch.tensor(X).to_sparse(), Y), "to_dense"),
        ((X, Y, Y[1:]), "one weight for each"),
        ((X, Y, -Y), "negative"),
        ((X, Y, 0 * Y), "weight.*zero"),
    ],
)
def test_bad_data_is_refused(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(*arguments)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Lasso(-1), "alpha is -1"),
        (Ridge(n_shards=0), "n_shards is 0"),
        (Ridge(rho="fast"), "rho"),
        (Lasso(relaxation=2.5), "at most 2"),
        (Lasso(max_iter=0), "max_iter"),
        (Lasso(fit_intercept="no"), "fit_intercept"),
        (Lasso(distributed=True), "init_process_group"),
        (LinearSVC(0), "C is 0"),
        (LinearSVC(loss="log"), "'squared_hinge' or 'hinge'"),
        (LinearSVC(class_weight={0: -1}), "class weight"),
        (LinearSVC(class_weight="even"), "class_weight"),
    ],
    ids=str,
)
def test_bad_settings_are_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, Y)


@each
def test_running_out_of_iterations_warns_and_leaves_a_model(kind, capsys):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        model = kind(0.01, max_iter=1, verbose=True).fit(X, Y)
    assert caught[0].filename == __file__
    assert model.n_iter_ == 1
    assert np.isfinite(model.predict(X)).all()
    assert "iteration 1: objective" in capsys.readouterr().out
