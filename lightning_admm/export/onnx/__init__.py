"""ONNX files for ONNX Runtime. `pipeline` imports the extra's packages only once it has found them."""
