import numpy as np
import pytest
from sklearn import svm
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.preprocessing import scale

from lightning_admm.solvers import LinearSVC
from tests.solvers.regressions import PROBLEMS, assert_same_model

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
RAW, LABELS = load_breast_cancer(return_X_y=True)
SETS = {"cancer": (scale(RAW), LABELS), "wide": (PROBLEMS["wide"][0], PROBLEMS["wide"][1] > 1)}


def objective(model, X, y, C, power):
    losses = np.maximum(1 - np.where(y, 1, -1) * model.decision_function(X), 0) ** power
    return (model.coef_**2).sum() / 2 + C * losses.sum()


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("C", "polish"), [(0.05, False), (1.0, True), (10.0, True)])
def test_the_hinge_matches_libsvm_whose_intercept_is_free_too(name, C, polish):
    ours = LinearSVC(C, loss="hinge", polish=polish).fit(*SETS[name])
    theirs = svm.SVC(C=C, kernel="linear", tol=1e-9).fit(*SETS[name])
    assert_same_model(ours, theirs, 1e-4)
    assert ours.history_["objective"][-1] == pytest.approx(objective(ours, *SETS[name], C, 1), rel=1e-6)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3, 1: 0.5}])
@pytest.mark.parametrize("classes", [2, 3])
def test_without_an_intercept_it_matches_liblinear(loss, class_weight, classes):
    X, y = load_iris(return_X_y=True)
    X, y = scale(X)[20:], y[20:] % classes
    options = {"C": 0.5, "loss": loss, "fit_intercept": False, "class_weight": class_weight}
    theirs = svm.LinearSVC(**options, tol=1e-10, max_iter=1_000_000, random_state=0).fit(X, y)
    assert_same_model(LinearSVC(**options).fit(X, y), theirs, 1e-5)


@pytest.mark.parametrize(
    ("X", "polish"), [(RAW, True), (scale(RAW), False)], ids=["five decades", "no polish"]
)
def test_the_default_loss_has_zero_gradient_with_a_free_intercept(X, polish):
    model, signs = LinearSVC(polish=polish).fit(X, LABELS), 2 * LABELS - 1
    pulls = 2 * signs * np.maximum(1 - signs * model.decision_function(X), 0)
    np.testing.assert_allclose(pulls @ X, model.coef_[0], atol=1e-4)
    assert abs(pulls.sum()) < 1e-6


def test_the_hinge_on_raw_columns_beats_libsvm():
    X, y = RAW[::4], LABELS[::4]
    ours, theirs = LinearSVC(loss="hinge").fit(X, y), svm.SVC(kernel="linear").fit(X, y)
    assert objective(ours, X, y, 1, 1) <= objective(theirs, X, y, 1, 1)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_moving_the_data_moves_only_the_intercept(loss):
    X, y = load_iris(return_X_y=True)
    names = np.array(["a", "b", "c"])[y]
    near, far = LinearSVC(loss=loss).fit(X, names), LinearSVC(loss=loss).fit(X + 1000, names)
    np.testing.assert_allclose(far.decision_function(X + 1000), near.decision_function(X), atol=1e-6)
    assert far.score(X + 1000, names) > 0.9
