# Huang et al., Table 9: PGD.
extends: [papers/mnist-dense, _pgd.yaml]
