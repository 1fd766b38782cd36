"""The experiments of Huang et al. and of Barratt and Sharma."""
