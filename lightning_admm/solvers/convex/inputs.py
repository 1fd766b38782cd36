"""Arrays, data frames and tensors, checked as scikit-learn checks them."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import assert_all_finite, check_array, check_is_fitted, validate_data

from lightning_admm.errors import SetupError, check_choice
from lightning_admm.solvers.convex.admm import SolverOptions

FLOATS = [np.float64, np.float32]


def untensored(data: Any) -> Any:
    """A tensor as an array, whatever its device and whether or not it needs a gradient."""
    if not isinstance(data, torch.Tensor):
        return data
    if data.layout != torch.strided:
        raise SetupError("The solvers need dense data, and got a sparse tensor. Call to_dense() on it.")
    return (data.float() if data.is_floating_point() and data.element_size() < 4 else data).numpy(force=True)


def checked_regression(
    estimator: BaseEstimator, X: Any, y: Any, *, finite: bool
) -> tuple[np.ndarray, np.ndarray]:
    """X and y as arrays, with the features noted on the estimator. X may hold NaN unless `finite`."""
    X, y = untensored(X), untensored(y)
    # scikit-learn's checks take as long as a small fit, and would leave such arrays as they are.
    if not finite and _is_plain(X, 2) and _is_plain(y, 1) and len(X) == len(y) and np.isfinite(y).all():
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return X, y
    X, y = validate_data(
        estimator, X, y, dtype=FLOATS, ensure_all_finite=finite, y_numeric=True, multi_output=True
    )
    if not (isinstance(y, np.ndarray) and y.dtype.kind in "biuf" and np.isfinite(y).all()):
        raise SetupError("y holds text, missing values or a sparse matrix. Give dense, finite numbers.")
    return X, y


def _is_plain(data: Any, axes: int) -> bool:
    return type(data) is np.ndarray and data.dtype in FLOATS and data.ndim == axes and data.size > 0


def checked_weights(sample_weight: Any, rows: int) -> np.ndarray | None:
    """One weight for each row, none negative."""
    if sample_weight is None:
        return None
    weights = untensored(sample_weight)
    weights = np.full(rows, weights) if np.isscalar(weights) else weights
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise SetupError(f"sample_weight has shape {weights.shape}. Give one weight for each of {rows} rows.")
    if weights.min() < 0:
        raise SetupError("sample_weight holds negative values. Give weights of zero or more.")
    return weights


def check_squares(squares: np.ndarray, features: np.ndarray) -> None:
    """Refuse data whose sums of squares are not finite, and say why they are not."""
    if not np.isfinite(squares).all():
        assert_all_finite(features, input_name="X")
        raise SetupError("The squares of X or y overflow double precision. Scale the data down.")


def settings_of(estimator: BaseEstimator) -> SolverOptions:
    """The estimator's options for the loop, with its switches checked too."""
    for name in ("fit_intercept", "polish", "warm_start", "distributed"):
        check_choice(name, getattr(estimator, name, False), True, False)
    return SolverOptions(**{field.name: getattr(estimator, field.name) for field in fields(SolverOptions)})


def scores_of(estimator: BaseEstimator, features: Any) -> np.ndarray:
    """X · coef_ᵀ + intercept_, for a fitted estimator."""
    check_is_fitted(estimator, "coef_")
    features = validate_data(estimator, untensored(features), dtype=FLOATS, accept_sparse="csr", reset=False)
    return features @ estimator.coef_.T + estimator.intercept_
