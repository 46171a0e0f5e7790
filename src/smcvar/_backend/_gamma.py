"""Gamma and beta draws that agree on every library, even at shapes near and below 0."""

import math

from ._arrays import Array
from ._draws import Draws


def gamma(draws: Draws, shape: Array) -> Array:
    """Draw with scale 1. The shape 0 gives 0, and one that is negative or NaN gives NaN.

    Given such a shape, the libraries raise, draw a plausible number, or never return.
    """
    backend, xp, is_positive = draws.backend, draws.backend.xp, shape > 0
    if backend.surely(lambda: xp.all(is_positive)):
        return draws.gamma(shape)
    found = xp.where(is_positive, draws.gamma(xp.where(is_positive, shape, 0.0)), 0.0)
    return xp.where(shape >= 0, found, math.nan)


def beta(draws: Draws, a: Array, b: Array) -> Array:
    """Draw the share that the first of two gamma draws has of their sum.

    With a small shape k, a draw often underflows. Given that it lies below so small a bound, it is
    the bound times U^(1/k) for a uniform U. Its logarithm is drawn again from that law.
    """
    backend, xp = draws.backend, draws.backend.xp
    first, second = gamma(draws, a), gamma(draws, b)
    bound = float(xp.finfo(backend.dtype).smallest_normal)  # PyTorch draws nothing smaller
    # Beside a draw of ordinary size, one that underflowed has no share to speak of anyway.
    is_lost = (xp.minimum(first, second) <= bound) & (first + second < backend.eps)
    if (spare := draws.spare(is_lost)) is None:
        return first / (first + second)

    def log(x: Array, shape: Array, u: Array) -> Array:
        # The logarithm is scaled by the smaller shape, lest it overflow too.
        below = xp.log1p(-backend.at_most(u, 1 - backend.eps / 2)) * (least / shape)
        return least * xp.log(backend.at_least(x, bound)) + xp.where(x <= bound, below, 0.0)

    least, u = xp.minimum(a, b), spare.uniform((2, *a.shape))
    log_odds = (log(first, a, u[0, ...]) - log(second, b, u[1, ...])) / least
    log_odds = xp.where(least > 0, log_odds, xp.where(a == b, math.nan, xp.sign(a - b) / bound))
    odds = xp.exp(-xp.abs(log_odds))
    mended = xp.where(log_odds > 0, 1.0, odds) / (1 + odds)
    # The stand-in keeps 0 / 0 out of a gradient.
    return xp.where(is_lost, mended, first / xp.where(is_lost, 1.0, first + second))
