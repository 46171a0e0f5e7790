"""Defines the result that `fit` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

from .._backend import Array
from .estimate import Estimate, checked_level, without_private_parameters
from .optional import need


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
    """Describes one parameter's estimate in the unbounded coordinate of the search."""

    position: float
    total_error: float
    """The total combines the statistical and Monte Carlo errors. It is NaN if no top was found."""
    value: Callable[[float], float]
    """The function maps a coordinate back to the parameter's value."""
    projection: Projection


@without_private_parameters
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Holds the outcome of `fit`. Print it for a summary.

    Attributes
    ----------
    parameters : dict of float
        The maximum-likelihood estimate or, unless `converged`, the best point so far.
    std_errors : dict of float
        Statistical standard errors: how far the estimate would move with other data. They come
        from the curvature at the top, and are NaN if the search found no proper top.
    monte_carlo_errors : dict of float
        Monte Carlo standard errors: how far the estimate would move with another seed.
    covariance : NumPy array of shape (p, p)
        The statistical covariance, in the order of `parameters`.
    log_likelihood : Estimate
        The log-likelihood at `parameters`.
    model : object
        The fitted model, ``make_model(**parameters)``.
    converged : bool
        Whether the top was found to the tolerance, and confirmed by fresh runs.
    n_runs : int
        How many times the filter ran.
    """

    parameters: dict[str, float]
    std_errors: dict[str, float]
    monte_carlo_errors: dict[str, float]
    covariance: Array
    log_likelihood: Estimate
    model: Any
    converged: bool
    n_runs: int
    _axes: dict[str, Axis] = field(kw_only=True)
    _n: int = field(kw_only=True)
    _problem: str | None = field(kw_only=True)

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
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
        z = -NormalDist().inv_cdf((1 - checked_level(level)) / 2)
        return {
            name: (x.value(x.position - z * x.total_error), x.value(x.position + z * x.total_error))
            for name, x in self._axes.items()
        }

    def _columns(self) -> dict[str, dict[str, float]]:
        ends = self.interval()
        return {
            "value": self.parameters,
            "std_error": self.std_errors,
            "monte_carlo_error": self.monte_carlo_errors,
            "lower": {name: x[0] for name, x in ends.items()},
            "upper": {name: x[1] for name, x in ends.items()},
        }

    def to_frame(self) -> Any:
        """Return the summary as a pandas table.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter. `lower` and `upper` are the ends of the 95% interval.
        """
        return need("pandas", "to_frame").DataFrame(self._columns())

    def __repr__(self) -> str:
        width, columns = max(9, *map(len, self.parameters)), self._columns().values()
        titles = ("estimate", "std error", "MC error", "[0.025", "0.975]")
        head = " " * width + "".join(f"{x:>12}" for x in titles)
        rows = [
            f"{name:{width}}"
            + "".join(f"{_digits(x[name], self.std_errors[name]):>12}" for x in columns)
            for name in self.parameters
        ]
        facts = [
            f"log-likelihood: {self.log_likelihood._summary()}",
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
