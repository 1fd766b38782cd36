"""Targets, name patterns, shards and the ADMM iteration."""
