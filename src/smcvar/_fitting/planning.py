"""Finds the number of particles that a run needs."""

import math
import numbers

from .._results.estimate import Estimate
from .._warnings import warn


def particles_needed(
    estimate: Estimate, *, std_error: float | None = None, variance: float | None = None
) -> int:
    """Return the N at which a run like the pilot has the given standard error, or variance.

    The answer is the largest asymptotic variance, over the steps and components, divided by the
    wanted variance. For a log-likelihood that is, but for noise, the variance at the last step.

    Parameters
    ----------
    estimate : Estimate
        The estimate from a pilot run, such as ``result.filtered`` or ``result.log_likelihood``.
    std_error, variance : float
        The target. Give one of the two.

    Returns
    -------
    int
        The number of particles.

    Warns
    -----
    ReliabilityWarning
        If some of the pilot's error bars are unreliable.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> result = smcvar.particle_filter(model, y, 5000, rng=0)
    >>> 5000 < smcvar.particles_needed(result.filtered, std_error=0.01) < 50_000
    True
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            "estimate must be an Estimate, such as result.filtered or result.log_likelihood, got "
            f"a {type(estimate).__name__}."
        )
    if (std_error is None) == (variance is None):
        raise TypeError("Give the target as either std_error or variance.")
    name, target = ("variance", variance) if std_error is None else ("std_error", std_error)
    if not isinstance(target, numbers.Real) or not 0 < target < math.inf:
        raise ValueError(f"{name} must be a positive number, got {target!r}.")
    found = estimate._table("asymptotic_variance")
    usable = (found >= 0) & (found < math.inf)
    if not usable.any():
        raise ValueError("The pilot run has no error bars. Run it with an estimator.")
    value = estimate._table("value")
    if not estimate._table("reliable")[value == value].all():
        warn(
            "Some error bars of the pilot run are unreliable, so this N may be too small. "
            "Repeat the pilot with more particles."
        )
    wanted = float(target) ** (1 if std_error is None else 2)
    return max(2, math.ceil(float(found[usable].max()) / wanted))
