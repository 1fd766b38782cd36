"""Run calibration batches through a model, and see what each weight multiplies."""
