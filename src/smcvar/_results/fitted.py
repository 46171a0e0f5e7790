"""Defines the result that `fit` returns."""

import math
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

from .._backend import Array
from .._inputs.parameters import Layout
from .estimate import Estimate, checked_level, without_private_parameters
from .optional import need
from .profile import Profile


class Projection(NamedTuple):
    """Holds the runs of a fit as seen along one parameter, for `plot.fit`.

    The runs are at `x`, with log-likelihoods `values` and standard errors `errors`. The fitted
    effect of the other parameters is taken off. `curve` is the profile log-likelihood at `curve_x`.
    """

    x: Array
    values: Array
    errors: Array
    curve_x: Array
    curve: Array


class Axis(NamedTuple):
    """Describes the estimate of one number among the parameters."""

    estimate: float
    std_error: float
    monte_carlo_error: float
    position: float
    """The position and the total error are in the unbounded coordinate of the search."""
    total_error: float
    """The total combines the statistical and Monte Carlo errors. It is NaN if no top was found."""
    value: Callable[[float], float]
    """The function maps a coordinate back to the parameter's value."""
    projection: Projection


class Kept:
    """Keeps an object that may not survive pickling, without harm to whatever holds it."""

    def __init__(self, thing: Any, pickled: bytes | None = None) -> None:
        self._thing, self._pickled = thing, pickled

    def get(self) -> Any:
        """Return the object, or None if it was lost."""
        if self._thing is None and self._pickled is not None:
            with suppress(Exception):  # this process may lack a function that it names
                self._thing = pickle.loads(self._pickled)
        return self._thing

    def __reduce__(self) -> tuple[Any, ...]:
        with suppress(Exception):  # it may hold a lambda
            return Kept, (None, self._pickled or pickle.dumps(self._thing))
        return Kept, (None,)

    def __deepcopy__(self, memo: object) -> "Kept":
        return self


@without_private_parameters
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Holds the outcome of `fit`. Print it for a summary.

    Attributes
    ----------
    parameters : dict
        The maximum-likelihood estimate or, unless `converged`, the best point so far. Each is a
        float or an array, as in `start`, and so are its errors.
    std_errors : dict
        Statistical standard errors: how far the estimate would move with other data. They come
        from the curvature at the top, and are NaN where the search found no proper top.
    monte_carlo_errors : dict
        Monte Carlo standard errors: how far the estimate would move with another seed.
    covariance : NumPy array of shape (p, p)
        The statistical covariance, in the order of the rows of `to_frame`.
    log_likelihood : Estimate
        The log-likelihood at `parameters`.
    model : object
        The fitted model, ``make_model(**parameters)``.
    converged : bool
        Whether the top was found to the tolerance, and confirmed by fresh runs.
    n_runs : int
        How many times the filter ran.
    """

    parameters: dict[str, Any]
    std_errors: dict[str, Any]
    monte_carlo_errors: dict[str, Any]
    covariance: Array
    log_likelihood: Estimate
    model: Any
    converged: bool
    n_runs: int
    _axes: dict[str, Axis] = field(kw_only=True)
    _n: int = field(kw_only=True)
    _problem: str | None = field(kw_only=True)
    _layout: Layout = field(kw_only=True)
    _profiler: Kept = field(kw_only=True)

    @property
    def aic(self) -> Estimate:
        """Return Akaike's information criterion with its Monte Carlo error. Lower is better."""
        found = self.log_likelihood
        return replace(
            found,
            value=2 * (len(self._axes) - found.value),
            std_error=2 * found.std_error,
            asymptotic_variance=4 * found.asymptotic_variance,
        )

    def profile(
        self,
        name: str,
        level: float = 0.95,
        *,
        values: Sequence[float] | None = None,
        executor: Executor | None = None,
        rng: Any = None,
        progress: bool = False,
    ) -> Profile:
        """Trace the log-likelihood along one parameter, with all the others at their best.

        Its interval follows the likelihood's true shape, so it holds where the top is skewed, or is
        a ridge. The fit need not have converged.

        Parameters
        ----------
        name : str
            A parameter, or one entry of an array, such as "b[0]".
        level : float
            The confidence level of the interval, between 0 and 1.
        values : sequence of float, optional
            Where to trace it. By default the steps go out each way until the likelihood has fallen.
        executor, rng, progress
            As for `fit`.

        Returns
        -------
        Profile
            The curve, and the interval.

        Warns
        -----
        ReliabilityWarning
            If the curve rises above the fit's top, or the others' best was not found at some value.

        Examples
        --------
        >>> make_model = smcvar.models.LinearGaussian
        >>> y = smcvar.simulate(make_model(0.7), 60, rng=0)[1]
        >>> found = smcvar.fit(make_model, y, {"transition_matrix": 0.5}, rng=0)
        >>> low, high = found.profile("transition_matrix", rng=0).interval
        >>> low < 0.7 < high
        True
        """
        if name not in self._axes:
            raise ValueError(f"Unknown parameter {name!r}. Use one of {list(self._axes)}.")
        if (profiler := self._profiler.get()) is None:
            raise ValueError(
                "This fit has been pickled, and its make_model or proposal could not be. Profile "
                "it before pickling, or define them at the top level of a module."
            )
        j, level = list(self._axes).index(name), checked_level(level)
        return profiler(j, level, values, executor=executor, rng=rng, progress=progress)

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Return confidence intervals that count both errors, and stay within the bounds.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        dict
            The two ends for each parameter. They are Wald's, in its logarithm or logit if it has
            bounds.
        """
        lows, highs = map(self._layout.named, zip(*self._ends(level).values(), strict=True))
        return {name: (lows[name], highs[name]) for name in lows}

    def _ends(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        z = -NormalDist().inv_cdf((1 - checked_level(level)) / 2)
        return {
            name: (x.value(x.position - z * x.total_error), x.value(x.position + z * x.total_error))
            for name, x in self._axes.items()
        }

    def _columns(self) -> dict[str, dict[str, float]]:
        ends, axes = self._ends(), self._axes.items()
        return {
            "value": {name: x.estimate for name, x in axes},
            "std_error": {name: x.std_error for name, x in axes},
            "monte_carlo_error": {name: x.monte_carlo_error for name, x in axes},
            "lower": {name: x[0] for name, x in ends.items()},
            "upper": {name: x[1] for name, x in ends.items()},
        }

    def to_frame(self) -> Any:
        """Return the summary as a pandas table.

        Returns
        -------
        pandas.DataFrame
            A row for each number, such as "b[0]". `lower` and `upper` end the 95% interval.
        """
        return need("pandas", "to_frame").DataFrame(self._columns())

    def __repr__(self) -> str:
        width, columns = max(9, *map(len, self._axes)), self._columns().values()
        titles = ("estimate", "std error", "MC error", "[0.025", "0.975]")
        head = " " * width + "".join(f"{x:>12}" for x in titles)
        rows = [
            f"{name:{width}}" + "".join(f"{_digits(x[name], axis.std_error):>12}" for x in columns)
            for name, axis in self._axes.items()
        ]
        facts = [
            f"log-likelihood: {self.log_likelihood._summary()}",
            f"AIC:            {self.aic._summary()}",
            f"converged:      {'yes' if self.converged else 'no'}",
            f"runs:           {self.n_runs}, the last with {self._n:,} particles",
        ]
        line, rule = "=" * len(head), "-" * len(head)
        problem = [f"Not converged: {self._problem}"] if self._problem else []
        title = f"Maximum likelihood: {type(self.model).__name__}"
        return "\n".join([title, line, *facts, line, head, rule, *rows, line, *problem])


def _digits(value: float, error: float) -> str:
    """Write a value to the third digit of its statistical error.

    That is about the second digit of its Monte Carlo error.
    """
    if not 1e-6 < error < 1e7 or not abs(value) < 1e9:
        return f"{value:.5g}"
    return f"{value:.{max(0, 2 - math.floor(math.log10(error)))}f}"
