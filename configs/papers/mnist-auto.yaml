# Not in the paper: its network, weights of ±1 and schedule, with rho="auto".
extends: [papers/mnist-dense, _admm.yaml]
