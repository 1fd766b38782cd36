"""Benchmarks of one-shot compression and the byte budget. Run each as a module."""
