"""Where constraints meet the size of the file: what each choice costs, and the allocation."""

from lightning_admm.budget.bound import bind

__all__ = ["bind"]
