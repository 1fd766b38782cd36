"""ADMM as the papers state it."""
