"""Lasso, ridge, the SVM, basis pursuit and the general solver, which all run the loop in `admm.py`."""
