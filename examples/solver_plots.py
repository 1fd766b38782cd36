"""Draw the plots of Sonawane et al., "ADMM in PyTorch", on the diabetes data: solver_plots.py [FILE.png]."""

import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn import linear_model
from sklearn.datasets import load_diabetes

from lightning_admm.solvers import Lasso, Ridge

ALPHA, STEPS = 0.1, 60
X, y = load_diabetes(return_X_y=True)


def draw_objective(axes: Axes, kind: type[Lasso | Ridge]) -> None:
    for n_shards in (1, 3, 7):
        objective = kind(ALPHA, n_shards, polish=False).fit(X, y).history_["objective"][:15]
        axes.plot(range(1, len(objective) + 1), objective, ".-", label=f"n_shards={n_shards}")
    axes.set(title=f"{kind.__name__}: objective", xlabel="Iteration", xticks=range(1, 16, 2))
    axes.legend()


def draw_predictions(axes: Axes, kind: type[Lasso | Ridge]) -> None:
    ours = kind(ALPHA, 3).fit(X[:-30], y[:-30]).predict(X[-30:])
    theirs = getattr(linear_model, kind.__name__)(ALPHA, tol=1e-12).fit(X[:-30], y[:-30]).predict(X[-30:])
    print(f"{kind.__name__}: the predictions differ from scikit-learn's by {np.abs(ours - theirs).max():.0e}")
    axes.plot(y[-30:], "_", color="grey", label="True")
    axes.plot(theirs, "o", fillstyle="none", markersize=8, label="scikit-learn")
    axes.plot(ours, ".", label="ADMM")
    axes.set(title=f"{kind.__name__}: predictions", xlabel="Held-out patient", ylim=(0, 340))
    axes.legend(ncols=3, fontsize="small", columnspacing=0.8, handletextpad=0.2)


def draw_race(axes: Axes) -> None:
    """Ridge is quadratic, so Newton's method needs one step. So does ADMM on one shard, with ρ = α."""
    a, b = X - X.mean(0), y - y.mean()
    hessian = a.T @ a + ALPHA * np.eye(10)

    def objective(w: np.ndarray) -> float:
        return ((a @ w - b) ** 2).sum() + ALPHA * w @ w

    def descend(inverse_curvature: np.ndarray, steps: int) -> list[float]:
        w, values = np.zeros(10), []
        for _ in range(steps):
            w = w - inverse_curvature @ (hessian @ w - a.T @ b)
            values.append(objective(w))
        return values

    best_step = 2 / np.linalg.eigvalsh(hessian)[[0, -1]].sum()
    curves = {
        "Gradient descent, best fixed step": descend(best_step * np.eye(10), STEPS),
        "Newton": descend(np.linalg.inv(hessian), 2),
        "ADMM": Ridge(ALPHA).fit(X, y).history_["objective"],
        "ADMM, no over-relaxation": Ridge(ALPHA, relaxation=1).fit(X, y).history_["objective"],
        "ADMM, 7 shards, no polishing": Ridge(ALPHA, 7, polish=False).fit(X, y).history_["objective"],
    }
    least = objective(linear_model.Ridge(ALPHA).fit(X, y).coef_)
    for name, values in curves.items():
        excess = np.maximum(np.array([objective(np.zeros(10)), *values[:STEPS]]) / least - 1, 1e-14)
        axes.semilogy(excess, "k--" if name == "Newton" else "-", label=name, zorder=2 + (name == "Newton"))
    axes.set(title="Ridge: relative distance from the least objective", xlabel="Iteration", ylim=(3e-15, 1e4))
    axes.legend(loc="upper right", fontsize="small")


figure = Figure(figsize=(13, 6), layout="constrained")
panels = figure.subplot_mosaic("abe;cde", width_ratios=[1, 1.1, 1.3])
for kind, left, right in [(Lasso, "a", "b"), (Ridge, "c", "d")]:
    draw_objective(panels[left], kind)
    draw_predictions(panels[right], kind)
draw_race(panels["e"])
path = sys.argv[1] if len(sys.argv) > 1 else "solvers.png"
figure.savefig(path, dpi=80)
print(f"Wrote {path}")
