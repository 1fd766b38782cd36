# Huang et al., Table 9: GD+Proj.
extends: [papers/mnist-dense, _gd-proj.yaml]
