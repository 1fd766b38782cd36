# Huang et al., Table 10: PGD.
extends: [papers/cifar10-dense, _cifar10-from-scratch.yaml, _pgd.yaml]
