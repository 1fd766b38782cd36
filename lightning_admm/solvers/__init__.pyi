from .convex.admm import Solution as Solution
from .convex.general import minimize as minimize
from .convex.pursuit import basis_pursuit as basis_pursuit
from .convex.regression import Lasso as Lasso
from .convex.regression import Ridge as Ridge
from .convex.svm import LinearSVC as LinearSVC
from .quadratic import IntegerQP as IntegerQP
