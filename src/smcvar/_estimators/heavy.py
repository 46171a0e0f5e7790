"""Where a run applies the test for heavy tails, which costs a partial sort and so is made seldom.

Both uses first ask that the variance rest on a few terms. Without that, bounded weights with a low
effective sample size (ESS) would look heavy, since most of their largest 3 √N are close to zero.
"""

from collections.abc import Callable

from .._backend import Array, Backend, map_tree
from .._filtering.weights import Weights
from .._results.tails import is_heavy
from .leverage import Leverage, own_leverage

_FEW_TERMS = 10.0  # with a shape of 0.7 the squared terms have no mean, and seldom count as more
_FEWER_THAN_ESS = 20.0  # times; a normal h under moderate weights has about a quarter of the ESS
_FEW_WEIGHTS = 3.0  # from 5, right models are flagged for outliers that their intervals allow for
_LOW_ESS = 100.0  # a step with more adds under 0.01 to the variance, and cannot be far off alone
OUTLYING = 20
"""An ESS that is this many times below N marks an outlier, and not just a small cloud."""


def _among(backend: Backend, suspects: Array, test: Callable[..., Array], *rows: Array) -> Array:
    """Return `suspects & test(*rows)`, and skip the other rows if that makes no device wait."""
    xp, control = backend.xp, backend.control
    if control.staged:
        return control.cond(xp.any(suspects), lambda: suspects & test(*rows), lambda: suspects)
    if not backend.on_host:
        return suspects & test(*rows)
    if not xp.any(suspects):
        return suspects
    chosen = xp.reshape(suspects, (-1,))
    flat = map_tree(lambda x: xp.reshape(x, (-1, x.shape[-1])), tuple(xp.broadcast_arrays(*rows)))
    found = control.on_rows(chosen, lambda _, some: test(*some), backend.copy(chosen), flat)
    return xp.reshape(found, suspects.shape)


def is_skewed(
    backend: Backend, centred: Array, weights: Weights, sums: Leverage | None = None
) -> Array:
    """Say of each mean whether its terms W (h − mean) have a heavy tail that h is to blame for.

    A heavy tail of the weights alone is allowed for by the degrees of freedom.
    """
    xp, w = backend.xp, weights.value[..., None, :]
    sums = sums or own_leverage(backend, centred * w, weights)
    few = backend.at_most(weights.ess[..., None] / _FEWER_THAN_ESS, _FEW_TERMS)

    def test(h: Array, own: Array) -> Array:
        v = h * own
        side = xp.sign(xp.max(v, axis=-1, keepdims=True) + xp.min(v, axis=-1, keepdims=True))
        return xp.all(is_heavy(backend, side * xp.stack([h, v])), axis=0)

    return _among(backend, (sums.total / sums.norm) ** 2 < few, test, centred, w)


def has_heavy_weights(backend: Backend, weights: Array, ess: Array) -> Array:
    """Say of each row of weights, in any scale, whether its sum rests on particles never drawn."""
    inner = backend.tuned.inner

    def test(w: Array) -> Array:
        squares = w * w
        is_few = inner(w, w) ** 2 < _FEW_WEIGHTS * inner(squares, squares)
        return is_few & is_heavy(backend, w)

    return _among(backend, ess < min(_LOW_ESS, weights.shape[-1] / OUTLYING), test, weights)
