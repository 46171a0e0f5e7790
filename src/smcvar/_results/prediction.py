"""Predictive laws p(y_t | y_0, …, y_{t−1}), with Dunn and Smyth's (1996) quantile residuals."""

from dataclasses import dataclass, field
from typing import Any

from .._backend import Array
from .estimate import Estimate, Traceable, table_of, without_private_parameters


@without_private_parameters
@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Traceable):
    """The law of each observation given the earlier ones, with a row for each step.

    Each estimate has the form of the model's observations: a number, a vector or named parts. The
    rows after the data are forecasts.

    Attributes
    ----------
    mean : Estimate
        The predicted mean.
    quantiles : Estimate
        The predicted quantiles, with the levels as the last axis.
    residuals : Estimate
        Each observation's place in its predicted law, as a standard normal quantile. If the model
        is right, a component's residuals are independent standard normals. They are NaN where
        nothing was observed. An observation beyond all the draws gets a bound, and is not reliable.
        A count's residual is placed at random within the count's probability, and its error leaves
        that choice out.
    """

    mean: Estimate
    quantiles: Estimate
    residuals: Estimate
    _observed: Array = field(default=None, kw_only=True)

    def _estimates(self) -> dict[str, Estimate]:
        return {"mean": self.mean, "quantiles": self.quantiles, "residuals": self.residuals}

    def _observations(self) -> Estimate:
        """Return the observations as the values of an estimate, which lays them out in a table."""
        return Estimate(*[self._observed] * 4, _times=self.mean._times)

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each step, and the time labels.

        Returns
        -------
        pandas.DataFrame
            The observations, and the columns of each estimate with its name before them.
        """
        observed = self._observations()._columns("observed_", ("value",))
        return table_of(self._estimates(), observed)

    def __repr__(self) -> str:
        lines = [f"  {name + ':':11}{x._summary()}" for name, x in self._estimates().items()]
        if self.residuals._is_readable():
            values = self.residuals._table("value")
            reliable = self.residuals._table("reliable").sum()
            seen, text = values[values == values], "none"
            if len(seen):
                text = f"mean {seen.mean():.2f}, standard deviation {seen.std():.2f}"
                text += f"; {reliable} of {len(seen)} reliable"
            lines[-1] = f"  residuals: {text}"
        if self.mean._method:
            lines.append(f"  filter:    {self.mean._method}")
        return "\n".join(["Prediction(", *lines, ")"])
