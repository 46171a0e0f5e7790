"""The profile likelihood, max over the other parameters of log p(y | θ), and its interval."""

import math
from dataclasses import dataclass, field
from typing import Any

from .._backend import Array
from .estimate import Estimate, without_private_parameters
from .optional import need
from .summary import to_third_digit


@without_private_parameters
@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The log-likelihood along one parameter, with all the others at their best.

    Attributes
    ----------
    values : NumPy array
        The values of the parameter, in rising order.
    log_likelihood : Estimate
        The greatest log-likelihood at each value. It is −inf or NaN where no run succeeded.
    parameters : dict of NumPy arrays
        The best of the other parameters, with a row for each value. An array that has the profiled
        entry in it is given whole.
    interval : pair of float
        The outermost values at which the curve falls to its cutoff, which is widened for the Monte
        Carlo error. An end at which it never does is the parameter's bound, or infinite. One
        that was not reached within `time_limit` is NaN.
    """

    values: Array
    log_likelihood: Estimate
    parameters: dict[str, Array]
    interval: tuple[float, float]
    _name: str = field(kw_only=True)
    _level: float = field(kw_only=True)
    _cutoff: float = field(kw_only=True)
    _others: dict[str, Array] = field(kw_only=True)
    _n_runs: int = field(kw_only=True)

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each value.

        Returns
        -------
        pandas.DataFrame
            The log-likelihood, its standard error, whether it is reliable, and the others' best.
        """
        pandas, found = need("pandas", "to_frame"), self.log_likelihood
        columns = {"log_likelihood": found._table("value")[:, 0]}
        columns |= found._columns("log_likelihood_", ("std_error", "reliable"))
        return pandas.DataFrame(columns | self._others, pandas.Index(self.values, name=self._name))

    def __repr__(self) -> str:
        # Neighbouring values are about half a standard error apart.
        error = min(self.values[1:] - self.values[:-1], default=math.nan)
        low, high = (to_third_digit(x, 2 * error) for x in self.interval)
        return (
            f"Profile({self._name}: {100 * self._level:g}% interval {low} to {high}, from "
            f"{len(self.values)} values and {self._n_runs} runs)"
        )
