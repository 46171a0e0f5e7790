"""Runs the filters that a search asks for, and checks its answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from .._backend import Array, as_refusal
from .._estimators.auto import EstimatorOption
from .._filtering.resampling import Scheme
from .._inputs.faults import Fault
from .._likelihoods.ledger import Ledger
from .._likelihoods.likelihoods import Evaluation
from .._likelihoods.log_likelihood import as_estimate, explained
from .._results.estimate import Estimate
from .._results.outcome import complaint, finding
from .coordinates import Coordinate
from .surface import xp


class Check(NamedTuple):
    """A check is one more run at the estimate, which is looked at more closely than the others."""

    log_likelihood: Estimate | None = None
    complaint: str = ""
    """This says why the run is not to be trusted, if it is not."""
    finding: str = ""
    """This is any fault of the model's that the checks found, and that no N would mend."""


class Runner:
    """A runner turns the points of a search into parameters, and gets their likelihoods."""

    def __init__(self, ledger: Ledger, coordinates: list[Coordinate]) -> None:
        self.ledger, self.coordinates = ledger, coordinates

    def values(self, point: Array) -> list[float]:
        """Return the parameters' numbers at a point of the search."""
        return [x.value(float(u)) for x, u in zip(self.coordinates, point, strict=True)]

    def point(self, values: Sequence[float]) -> Array:
        """Return the point of the search at which the parameters have these numbers."""
        return xp.asarray([x.position(v) for x, v in zip(self.coordinates, values, strict=True)])

    def first(self, values: list[float], n: int) -> Evaluation:
        """Do the run at the start, and raise if it fails."""
        start = self.ledger.layout.named(values)
        try:
            (found,) = self.ledger([values], n)
            if found.refusal:
                self.ledger.likelihoods.raise_refusal(start, found)
        except ValueError as error:
            none_fits = getattr(error, "fault", None) is Fault.NO_FIT
            cure = " Or start where the model has more noise." if none_fits else ""
            raise ValueError(f"fit cannot begin at start={start}: {error}{cure}") from error
        return found

    def __call__(self, points: Sequence[Array], n: int) -> list[Evaluation]:
        return self.ledger(list(map(self.values, points)), n)

    def inherited(self) -> list[tuple[Array, Evaluation, int]]:
        """Hand over the checkpoint's runs that were not asked for, and lie within the bounds."""
        found = []
        for run in self.ledger.inherited:
            with suppress(ValueError):
                found.append((self.point(run.point), run.found, run.n))
        self.ledger.count += len(self.ledger.inherited)
        self.ledger.inherited.clear()
        return found

    def has_no_effect(self, point: Array, steps: Array, n: int) -> list[bool]:
        """Say of each step whether it leaves a run with the same draws exactly as it was."""
        seed = self.ledger.next_seed()
        here, *moved = (self.ledger([self.values(x)], n, seed)[0] for x in (point, *point + steps))
        return [x.value == here.value and not x.refusal for x in moved]

    def check(self, point: Array, n: int, estimator: EstimatorOption, scheme: Scheme) -> Check:
        """Run the ordinary filter with all its checks. For a panel, look at every unit's flags."""
        ledger, likelihoods = self.ledger, self.ledger.likelihoods
        if likelihoods.units.is_panel:
            (found,) = self([point], n)
            if found.refusal:
                return Check(complaint=f"A run at the estimate failed. {found.refusal}")
            estimate = as_estimate(likelihoods.problem.backend, n, [found])[0][0]
            return Check(
                estimate, explained(likelihoods, found, found.flags) if found.flags else ""
            )
        settings = replace(likelihoods.problem.settings, n=n, scheme=scheme)
        parameters, seed = ledger.layout.named(self.values(point)), ledger.next_seed(runs=1)
        try:
            outcome = likelihoods.whole_run(parameters, settings, estimator, seed)
        except ValueError as error:
            as_refusal(error)  # JAX may say that memory has run out by a ValueError
            return Check(complaint=f"A run at the estimate failed. {error}")
        estimate, text = outcome.estimates["log_likelihood"][-1], finding(outcome.diagnosis)
        reason = "" if estimate.reliable else f"{text} {complaint(outcome)[0]}".strip()
        return Check(estimate, reason, text)
