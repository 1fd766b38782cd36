"""The integer quadratic program of Huang et al."""

from lightning_admm.solvers.quadratic.problem import IntegerQP

__all__ = ["IntegerQP"]
