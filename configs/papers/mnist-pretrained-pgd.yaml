# Huang et al., Table 9: PGD with pretraining.
extends: [papers/mnist-pgd, _mnist-pretrained.yaml]
