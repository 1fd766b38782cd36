# Huang et al., Table 10: GD+Proj.
extends: [papers/cifar10-dense, _gd-proj.yaml]
