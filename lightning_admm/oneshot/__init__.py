"""One-shot compression: each layer in turn is fitted, by ADMM, to the outputs of the dense network."""
