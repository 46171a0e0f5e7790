"""Runs the filters that a search asks for, and checks its answer."""

from collections.abc import Sequence
from typing import NamedTuple

from .._backend import Array
from .._estimators.auto import EstimatorOption
from .._filtering.resampling import Scheme
from .._inputs.faults import Fault
from .._lockstep.likelihoods import Evaluation, Likelihoods
from .._lockstep.log_likelihood import as_estimate, explained
from .._results.estimate import Estimate
from .._results.outcome import complaint, finding
from .coordinates import Coordinate


class Check(NamedTuple):
    """A check is one more run at the estimate, which is looked at more closely than the others."""

    log_likelihood: Estimate | None = None
    complaint: str = ""
    """This says why the run is not to be trusted, if it is not."""
    finding: str = ""
    """This is any fault of the model's that the checks found, and that no N would mend."""


class Runner:
    """A runner turns the points of a search into parameters, and gets their likelihoods."""

    def __init__(
        self,
        likelihoods: Likelihoods,
        coordinates: list[Coordinate],
        estimator: EstimatorOption,
        scheme: Scheme,
    ) -> None:
        """Take the `estimator` and the resampling `scheme` of the run that checks the answer."""
        self.likelihoods, self._coordinates = likelihoods, coordinates
        self._estimator, self._scheme = estimator, scheme

    @property
    def count(self) -> int:
        """Count the runs so far."""
        return self.likelihoods.count

    def parameters(self, point: Array) -> dict[str, float]:
        """Return the arguments of `make_model` at a point of the search."""
        return {x.name: x.value(float(u)) for x, u in zip(self._coordinates, point, strict=True)}

    def first(self, parameters: dict[str, float], n: int) -> Evaluation:
        """Do the run at the start, and raise if it fails."""
        try:
            (found,) = self.likelihoods([parameters], n)
            if found.refusal:
                self.likelihoods.raise_refusal(parameters, n, found)
        except ValueError as error:
            none_fits = getattr(error, "fault", None) is Fault.NO_FIT
            cure = " Or start where the model has more noise." if none_fits else ""
            raise ValueError(f"fit cannot begin at start={parameters}: {error}{cure}") from error
        return found

    def __call__(self, points: Sequence[Array], n: int) -> list[Evaluation]:
        return self.likelihoods(list(map(self.parameters, points)), n)

    def check(self, point: Array, n: int) -> Check:
        """Run the ordinary filter with all its checks. For a panel, look at every unit's flags."""
        likelihoods, parameters = self.likelihoods, self.parameters(point)
        if likelihoods.units.is_panel:
            (found,) = likelihoods([parameters], n)
            if found.refusal:
                return Check(complaint=f"A run at the estimate failed. {found.refusal}")
            estimate = as_estimate(likelihoods.problem.backend, n, [found])[0][0]
            return Check(
                estimate, explained(likelihoods, found, found.flags) if found.flags else ""
            )
        try:
            outcome = likelihoods.whole_run(parameters, n, self._estimator, scheme=self._scheme)
        except ValueError as error:
            return Check(complaint=f"A run at the estimate failed. {error}")
        estimate, text = outcome.estimates["log_likelihood"][-1], finding(outcome.diagnosis)
        return Check(
            estimate, "" if estimate.reliable else f"{text} {complaint(outcome)[0]}".strip(), text
        )
