"""Time the lasso and ridge beside scikit-learn, celer and skglm: `python -m benchmarks.solvers`."""
