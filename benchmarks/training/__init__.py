"""Accuracy of `ADMM(constraint)` beside its peers. Run it with `python -m benchmarks.training`."""
