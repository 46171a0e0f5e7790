"""Checks the priors, and maps the parameters to coordinates z that they make standard normal."""

import math
from collections.abc import Mapping
from typing import Any

from .._backend import HOST, Array
from .._inputs.parameters import Layout, check_count

xp = HOST.xp

MOST_NUMBERS = 20  # the runs grow like the square of this, and are then about 50,000
_EXAMPLE = "such as {'phi': scipy.stats.uniform(-1, 2)}"


class _Law:
    """Gives one of SciPy's laws the same methods, whether it is of the old style or the new."""

    def __init__(self, name: str, law: Any) -> None:
        kinds = {x.__name__ for one in (law, getattr(law, "dist", None)) for x in type(one).__mro__}
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            raise TypeError(
                f"The prior of {name!r} is discrete, but must be continuous. Give it a uniform "
                "prior and round it in make_model, or compare the log_evidence of each value."
            )
        names = (
            ("ppf", "isf", "cdf", "sf") if hasattr(law, "ppf") else ("icdf", "iccdf", "cdf", "ccdf")
        )
        if isinstance(law, type) or not all(hasattr(law, x) for x in names):
            raise TypeError(
                f"The prior of {name!r} must be one of SciPy's continuous laws of one variable, "
                f"{_EXAMPLE}, got {law!r}. For a vector, give the law arrays as its parameters."
            )
        self.below, self.above, self.cdf, self.sf = (getattr(law, x) for x in names)
        try:
            low, high = (xp.asarray(self.below(p), dtype=float) for p in (0.25, 0.75))
            is_proper = xp.all(
                xp.isfinite(high - low) & (abs(self.cdf(high) - self.cdf(low) - 0.5) < 1e-3)
            )
        except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"The prior of {name!r} has no quantiles: {error}") from error
        if not (is_proper and low.size):
            raise ValueError(
                f"The prior of {name!r} is improper, or has a parameter out of range: its "
                f"quartiles are {low} and {high}. Give it a finite, positive width."
            )
        self.shape = low.shape


class Priors:
    """Holds independent priors, one for each number among the parameters."""

    def __init__(self, priors: Any) -> None:
        if (
            not isinstance(priors, Mapping)
            or not priors
            or not all(isinstance(x, str) for x in priors)
        ):
            raise TypeError(f"priors must be a dict of laws, {_EXAMPLE}, got {priors!r}.")
        with HOST.running():
            self._laws = {name: _Law(name, law) for name, law in priors.items()}
        self.layout = Layout({name: law.shape for name, law in self._laws.items()})
        check_count("posterior", self.layout.shapes, MOST_NUMBERS)

    def _joined(self, parts: list[Array]) -> Array:
        return xp.concat([x.reshape(len(x), math.prod(x.shape[1:])) for x in parts], axis=1)

    def values(self, z: Array) -> Array:
        """Return the parameters at each row of coordinates. Each tail keeps its own digits."""
        from scipy.special import ndtr

        found = []
        for law, part in zip(self._laws.values(), self.layout.split(z).values(), strict=True):
            tail = ndtr(-xp.abs(part))
            with HOST.running():
                found.append(xp.where(part < 0, law.below(tail), law.above(tail)))
        return self._joined(found)

    def coordinates(self, values: Array) -> Array:
        """Return the coordinates of each row of parameters. Outside a prior they are infinite."""
        from scipy.special import ndtri

        found = []
        for law, part in zip(self._laws.values(), self.layout.split(values).values(), strict=True):
            below, above = law.cdf(part), law.sf(part)
            found.append(xp.where(below < above, ndtri(below), -ndtri(above)))
        return self._joined(found)


def log_prior(z: Array) -> Array:
    """Return the prior's log-density in the coordinates."""
    return -(xp.sum(z * z, axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2
