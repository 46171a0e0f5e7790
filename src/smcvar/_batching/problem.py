"""Checks and holds what all the filters of an analysis have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict
from uuid import uuid4

from .._backend import Backend
from .._filtering.filter import FilterSettings, checked_settings
from .._inputs.settings import SchemeName, check_options
from .._likelihoods.units import Units
from ..models._parameters import bind
from ..models._protocol import Model, Proposal, optional_method
from .batched import Owners
from .stacking import Path, Point


class FilterOptions(TypedDict, total=False):
    """An analysis passes these options on to its filters."""

    proposal: Proposal | Callable[[Any], Proposal] | None
    inputs: Any
    resampling: SchemeName
    ess_threshold: float


def checked_options(
    function: str, options: Mapping[str, Any], n_particles: int, known: type = FilterOptions
) -> FilterSettings:
    """Refuse any option that `function` does not know, and return the filters' settings."""
    check_options(function, options, known)
    scheme = options.get("resampling", "systematic")
    return checked_settings(n_particles, scheme, options.get("ess_threshold", 0.5))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A problem is all that a worker needs besides a chunk's points, data and seed."""

    make_model: Callable[..., Model]
    proposal: Any
    settings: FilterSettings
    backend: Backend
    draws_on_host: bool = False
    """If true, NumPy makes the random draws, so that every library sees the same ones."""
    varying: tuple[Path, ...] = ()
    """These parameters are known to differ among the points, even if they are not floats."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """The token tells a worker's programs for different problems apart."""

    @property
    def is_compiled(self) -> bool:
        """Say whether the filters run as a compiled program."""
        return self.backend.compiled() is not self.backend and not self.draws_on_host

    def with_proposal(self, model: Model) -> Owners:
        """Pair a model with its proposal, which ``proposal=`` may give as a function of it."""
        proposal = self.proposal
        is_one = any(optional_method(proposal, x) for x in ("sample", "log_look_ahead"))
        if isinstance(proposal, type) or (callable(proposal) and not is_one):
            proposal = proposal(model)
        return {"model": model, "proposal": proposal}

    def owners(self, point: Point) -> Owners:
        """Make the model and the proposal at a point."""
        return self.with_proposal(self.make_model(**point))

    def placed(self, owners: Owners) -> Owners:
        """Move built-in models to the backend, so that no step has to move their parameters."""
        return {role: bind(self.backend, x) for role, x in owners.items()}


def checked_problem(
    make_model: Callable[..., Model],
    observations: Any,
    settings: FilterSettings,
    options: FilterOptions,
    rng: Any,
) -> tuple[Problem, Units]:
    """Convert the data of an analysis, and set its problem on their backend."""
    units, proposal = Units(observations, options.get("inputs"), rng), options.get("proposal")
    problem = Problem(
        make_model=make_model, proposal=proposal, settings=settings, backend=units.backend
    )
    return problem, units
