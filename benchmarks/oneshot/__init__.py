"""Benchmarks of one-shot compression, the byte budget and ONNX. Run each as a module."""
