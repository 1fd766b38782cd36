"""Compression of public pretrained models, beside published peers. See docs/pretrained.md."""
