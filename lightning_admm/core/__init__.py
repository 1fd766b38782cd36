"""Targets, state, the iteration and the recipes. Nothing here knows about Lightning."""
