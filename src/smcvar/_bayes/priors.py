"""Checks the priors, and maps the parameters to coordinates z that they make standard normal.

A number whose prior has the distribution function F is F⁻¹(Φ(z)). Where SciPy's F⁻¹ runs out of
digits the map goes on along its tangent, and the density of z is corrected to keep the prior exact.
For a discrete law F⁻¹ is a staircase, so the same sampler serves, and its evidence is a sum.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from .._backend import HOST, Array
from .._inputs.parameters import Layout, check_count

xp = HOST.xp

MOST_NUMBERS = 20  # the runs grow like the square of this, and are then about 50,000
_EXTREME = 1e300  # half of a very vague prior overflows or underflows, and stops here or at 1 / it
_KNOTS = xp.arange(6.0, 38.0)  # of z. Any law keeps digits up to the first, and none past the last.
_LAST_STEP = 7.5  # of z; SciPy's discrete upper quantiles go by 1 − level, which ends soon after
_FAILURES = ArithmeticError, RuntimeError, TypeError, ValueError
_OLD_METHODS, _NEW_METHODS = ("ppf", "isf", "cdf", "sf"), ("icdf", "iccdf", "cdf", "ccdf")
_EXAMPLE = "such as {'phi': scipy.stats.uniform(-1, 2)}"


class _Tail(NamedTuple):
    """The last z at which a law's quantiles have their digits, and the map's tangent there."""

    z: Array
    value: Array
    slope: Array


class _Law:
    """Gives one of SciPy's laws the same methods, whether it is of the old style or the new."""

    def __init__(self, name: str, law: Any) -> None:
        names = _OLD_METHODS if hasattr(law, "ppf") else _NEW_METHODS
        if isinstance(law, type) or not all(hasattr(law, x) for x in names):
            raise TypeError(
                f"The prior of {name!r} must be one of SciPy's laws of one variable, "
                f"{_EXAMPLE}, got {law!r}. For a vector, give the law arrays as its parameters."
            )
        self.below, self.above, self.cdf, self.sf = (getattr(law, x) for x in names)
        self._law = law
        self._logpdf = getattr(law, "logpdf", lambda x: x * math.nan)
        try:
            levels = 0.25, 0.75, 0.0, 1.0
            low, high, first, last = (xp.asarray(self.below(p), dtype=float) for p in levels)
            is_proper = self._set_support(low, high, first, last)
        except _FAILURES as error:
            raise ValueError(f"The prior of {name!r} has no quantiles: {error}") from error
        if not (xp.all(is_proper) and low.size):
            raise ValueError(
                f"The prior of {name!r} is improper, or has a parameter out of range: its "
                f"quartiles are {low} and {high}. Give it a finite, positive width."
            )
        self.shape = low.shape
        self._tails = {side: self._tail(side) for side in (-1, 1)}

    def _set_support(self, low: Array, high: Array, first: Array, last: Array) -> Array:
        """Keep the ends, and say from the quartiles whether the law is proper."""
        # A model may divide by its parameter, so none is rounded onto an end of its support.
        self.least = xp.fmax(xp.nextafter(first + 1 / _EXTREME, math.inf), -_EXTREME)
        self.most = xp.fmin(xp.nextafter(last - 1 / _EXTREME, -math.inf), _EXTREME)
        is_proper = xp.isfinite(high - low) & (abs(self.cdf(high) - self.cdf(low) - 0.5) < 1e-3)
        if xp.any(is_vague := ~is_proper & ((low <= self.least) | (high >= self.most))):
            is_proper |= is_vague & (self.cdf(self.most) > self.cdf(self.least))
        return is_proper

    def _tail(self, side: int) -> _Tail:
        """Find how far out on one side each entry's quantiles give their levels back."""
        from scipy.special import ndtr

        quantile, level = (self.below, self.cdf) if side < 0 else (self.above, self.sf)
        z, value = xp.full(self.shape, math.inf), xp.full(self.shape, math.nan)
        slope, is_exact = value, xp.full(self.shape, True)
        # SciPy may warn or raise where it has run out of digits.
        with warnings.catch_warnings(action="ignore"), suppress(*_FAILURES):
            for knot in _KNOTS:
                x = quantile(ndtr(-knot))
                tangent = xp.exp(_log_normal(knot) - self._logpdf(x))
                is_exact &= (self.least < x) & (x < self.most)
                is_exact &= (tangent > 0) & (tangent < math.inf)
                if knot > _KNOTS[0]:
                    is_exact &= abs(level(x) / ndtr(-knot) - 1) < 1e-3
                if not xp.any(is_exact):
                    break
                z, value = xp.where(is_exact, knot, z), xp.where(is_exact, x, value)
                slope = xp.where(is_exact, tangent, slope)
        return _Tail(z, value, slope)

    def values(self, z: Array) -> Array:
        from scipy.special import ndtr

        inner = xp.clip(z, -self._tails[-1].z, self._tails[1].z)
        level = ndtr(-xp.abs(inner))
        x = xp.clip(xp.where(z < 0, self.below(level), self.above(level)), self.least, self.most)
        return xp.where(z == inner, x, x + self._slopes(z) * (z - inner))

    def masses(self, x: Array) -> Array:
        return xp.zeros_like(x)

    def _slopes(self, z: Array) -> Array:
        return xp.where(z < 0, self._tails[-1].slope, self._tails[1].slope)

    def _is_on_tangent(self, z: Array) -> Array:
        return (z < -self._tails[-1].z) | (z > self._tails[1].z)

    def coordinates(self, x: Array) -> Array:
        from scipy.special import ndtri

        below, above = self.cdf(x), self.sf(x)
        z = xp.where(below < above, ndtri(below), -ndtri(above))
        for side, tail in self._tails.items():
            is_beyond = (side * (x - tail.value) > 0) & (self.least <= x) & (x <= self.most)
            z = xp.where(is_beyond, side * tail.z + (x - tail.value) / tail.slope, z)
        return z

    def log_excess(self, z: Array) -> Array:
        """Return the log of the prior's density of z over the normal one: 0, but on a tangent."""
        if not xp.any(is_on_tangent := self._is_on_tangent(z)):
            return xp.zeros_like(z)
        excess = self._logpdf(self.values(z)) + xp.log(self._slopes(z)) - _log_normal(z)
        return xp.where(is_on_tangent, xp.where(excess < math.inf, excess, -math.inf), 0.0)

    def is_lost(self, z: Array) -> Array:
        """Say where the law has mass, but floats can tell neither its quantile nor its density."""
        x = self.values(z)
        is_lost = (self.log_excess(z) == -math.inf) & (self.least < x) & (x < self.most)
        return xp.where(self._is_on_tangent(z), is_lost, abs(z) > _KNOTS[-1])


class _DiscreteLaw(_Law):
    """Each value has an interval of z, whose normal probability is its own."""

    def _set_support(self, low: Array, high: Array, first: Array, last: Array) -> Array:
        self.least, self.most = (xp.asarray(x, dtype=float) for x in self._law.support())
        return xp.isfinite(high - low)

    def _tail(self, side: int) -> _Tail:
        return _Tail(*(xp.full(self.shape, x) for x in (_LAST_STEP, math.nan, 0.0)))

    @property
    def is_whole(self) -> bool:
        """Say whether the values are whole numbers, as all are but those of a table or a shift."""
        x = self.values(xp.linspace(-4, 4, 81).reshape(-1, *[1] * len(self.shape)))
        return bool(xp.all(x == xp.round(x)))

    def masses(self, x: Array) -> Array:
        return self._law.pmf(x)

    def coordinates(self, x: Array) -> Array:
        from scipy.special import ndtri

        return xp.where(self.masses(x) > 0, ndtri(self.cdf(x) - self.masses(x) / 2), math.inf)

    def log_excess(self, z: Array) -> Array:
        return xp.zeros_like(z)

    def is_lost(self, z: Array) -> Array:
        x = self.values(z)
        return self._is_on_tangent(z) & (self.least < x) & (x < self.most)


def _law_of(name: str, law: Any) -> _Law:
    kinds = {x.__name__ for one in (law, getattr(law, "dist", None)) for x in type(one).__mro__}
    return (_DiscreteLaw if kinds & {"rv_discrete", "DiscreteDistribution"} else _Law)(name, law)


class Priors:
    """Independent priors, one for each number among the parameters."""

    def __init__(self, priors: Any) -> None:
        if not (isinstance(priors, Mapping) and priors and all(isinstance(x, str) for x in priors)):
            raise TypeError(f"priors must be a dict of laws, {_EXAMPLE}, got {priors!r}.")
        with HOST.running():
            self._laws = {name: _law_of(name, law) for name, law in priors.items()}
            discrete = {k: x for k, x in self._laws.items() if isinstance(x, _DiscreteLaw)}
            whole = tuple(name for name, law in discrete.items() if law.is_whole)
        self.layout = Layout({name: law.shape for name, law in self._laws.items()}, whole=whole)
        self.is_discrete = xp.concat(
            [xp.full(math.prod(x.shape), k in discrete) for k, x in self._laws.items()]
        )
        check_count("posterior", self.layout.shapes, MOST_NUMBERS)

    def _by_law(self, method: str, rows: Array) -> Array:
        with HOST.running():
            parts = [getattr(self._laws[k], method)(x) for k, x in self.layout.split(rows).items()]
            return xp.concat([x.reshape(len(x), math.prod(x.shape[1:])) for x in parts], axis=1)

    def values(self, z: Array) -> Array:
        """Return the parameters at each row of coordinates. Each tail keeps its own digits."""
        return self._by_law("values", z)

    def coordinates(self, values: Array) -> Array:
        """Return the coordinates of each row of parameters. Outside a prior they are infinite."""
        return self._by_law("coordinates", values)

    def log_density(self, z: Array) -> Array:
        """Return the prior's log-density at each row of coordinates."""
        normal = -(xp.sum(z * z, axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2
        return normal + xp.sum(self._by_law("log_excess", z), axis=1)

    def masses(self, values: Array) -> dict[int, tuple[Array, Array]]:
        """Return each discrete number's values among some rows, and their probabilities."""
        found, masses = {}, self._by_law("masses", values)
        for j in self.is_discrete.nonzero()[0].tolist():
            own, places = xp.unique(values[:, j], return_index=True)
            found[j] = own, masses[places, j]
        return found

    def is_lost(self, z: Array) -> Array:
        """Say which coordinates lie further out than their prior can be computed."""
        return self._by_law("is_lost", z)


def _log_normal(z: Array) -> Array:
    return -(z * z + math.log(2 * math.pi)) / 2
