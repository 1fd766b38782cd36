# Not in the paper: its pretrained run, with rho="auto".
extends: [papers/mnist-auto, _mnist-pretrained.yaml]
