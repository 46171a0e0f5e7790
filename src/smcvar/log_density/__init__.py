"""Log-densities for writing models, on any array library and inside compiled code.

Each takes the observation first, and then the law's parameters. All arguments are numbers or
arrays, and broadcast. The result has the arrays' library, device and floating dtype, and keeps its
digits in float32. As in SciPy, it is −inf outside the law's support, and NaN where a parameter is
outside its range or an argument is NaN.
"""

from ._continuous import beta, gamma, lognormal, multivariate_normal, normal, student_t
from ._counts import beta_binomial, binomial, negative_binomial, poisson

__all__ = [
    "beta",
    "beta_binomial",
    "binomial",
    "gamma",
    "lognormal",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "poisson",
    "student_t",
]
