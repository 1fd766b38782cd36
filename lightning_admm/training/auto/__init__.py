"""The tuning-free recipes behind `rho="auto"`."""
