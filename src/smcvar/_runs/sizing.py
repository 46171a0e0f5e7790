"""Chooses N for a stated precision, by pilots whose error falls like 1 / √N.

A pilot gives its *excess*: the squared error over the squared tolerance. That is infinite while it
has flags that more particles would clear, and N then grows blindly. The answer comes from a fresh
run, so it owes nothing to a pilot's luck.
"""

import math
from collections.abc import Callable

from .._backend import HOST, Array, named_leaves, to_host
from .._inputs.settings import checked_tolerance
from .._results.flags import Flag
from .._results.outcome import Outcome
from .._warnings import warn

CURABLE = int(
    Flag.FEW_PARTICLES | Flag.HEAVY_WEIGHTS | Flag.STUCK | Flag.OUTRUN | Flag.COLLAPSE
    | Flag.PATHS | Flag.EXTREME | Flag.IMPRECISE | Flag.NOISY | Flag.BIASED
)  # fmt: skip
"""The flags that more particles would clear."""
FIRST_N = 1000
"""The first pilot's N, and the least that is chosen. Error bars are steady from here on."""
_MOST_N, _MOST_WORK = 10**6, 2 * 10**8  # particles, and particle-steps: seconds, and a few GB
_LEARN_FROM = 20_000  # particles; learning costs about as much as a blind run of so many
_GROWTH = 5  # of N, after a pilot that was flagged
_FURTHEST = 30  # times a pilot's N, beyond which its error is not carried
_MARGIN = 1.15  # on N, for the noise in a pilot's error
_LEVEL = 0.95


def checked_target(n_particles: int | None, tolerance: float | None, usual: float) -> float | None:
    """Return the tolerance to reach, or None if N was given."""
    if n_particles is not None and tolerance is not None:
        raise TypeError("Give n_particles or tolerance, and not both: each decides the other.")
    return (
        None
        if n_particles is not None
        else checked_tolerance(usual if tolerance is None else tolerance)
    )


def usual_excess(excess: Array, flags: Array) -> float:
    """Return the excess that 95% of some estimates are within."""
    xp = HOST.xp
    excess = xp.where(flags & CURABLE, math.inf, xp.where(excess > 0, excess, 0.0))
    return float(xp.sort(excess.reshape(-1))[math.ceil(_LEVEL * excess.size) - 1])


def excess_of(outcome: Outcome, tolerance: float) -> float:
    """Return the excess of a run's worst mean or quantile, as a share of its own variance."""
    worst = 0.0
    for (name, estimate), flags in zip(
        outcome.estimates.items(), outcome.flags.values(), strict=True
    ):
        if (scale := outcome.scales[name]) is None:
            continue
        parts = (dict(named_leaves(x)) for x in (estimate.std_error, scale, flags))
        errors, scales, bits = ({key: to_host(a) for key, a in x.items()} for x in parts)
        for key, error in errors.items():
            with HOST.running():
                excess = HOST.xp.where(scales[key] > 0, (error / tolerance) ** 2 / scales[key], 0.0)
            columns = (x.reshape(len(x), -1).T for x in (excess, bits[key]))
            worst = max(worst, *map(usual_excess, *columns))
    return worst


def chosen_n(
    pilot: Callable[[int], float], learn: Callable[[], bool] | None, steps: int, points: int = 1
) -> int:
    """Return the N that brings the excess of `pilot(n)` to 1, for so many points and steps.

    If the blind filter would need many, `learn()` is called once, and says if later pilots differ.
    """
    n, most = FIRST_N, max(min(_MOST_N, _MOST_WORK // (steps * points)), FIRST_N)
    while True:
        needed = _MARGIN * n * pilot(n)
        if learn is not None and needed * points > _LEARN_FROM:
            is_guided, learn = learn(), None
            if is_guided:
                continue
        if needed <= min(_FURTHEST * n, most):
            return min(max(_rounded_up(needed), n), most)
        if n == most or (needed < math.inf and _FURTHEST * n >= most):
            cure = (
                f"n_particles={_rounded_up(needed)} would"
                if needed < math.inf
                else "The flags leave it open how many would"
            )
            warn(
                f"The tolerance is out of reach of {most} particles, the most that are tried for "
                f"so many steps. {cure} do."
            )
            return most
        n = min(_GROWTH * n, most)


def _rounded_up(n: float) -> int:
    """Round up to two digits, so that like calls share a compiled program."""
    unit = 10 ** max(len(str(int(n))) - 2, 0)
    return int(math.ceil(n / unit) * unit)


def described(n: int, is_guided: bool, has_proposal: bool = False) -> str:
    """Say which filter the library chose, for a printed result."""
    kind = "learnt guide" if is_guided else "your proposal" if has_proposal else "bootstrap filter"
    return f"N = {n:,}, {kind}"
