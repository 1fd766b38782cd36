# Huang et al., Table 10: PGD with pretraining.
extends: [papers/cifar10-dense, _cifar10-pretrained.yaml, _pgd.yaml]
