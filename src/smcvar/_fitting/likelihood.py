"""One run of the filter at given parameters, in this process or in a worker.

On JAX a user's model would be compiled anew for each run, since its parameters are constants to
the compiler. So they are made arguments of the program: by tracing `make_model` itself or, if that
looks at their values, by tracing the numbers among the attributes of the model that it returned.
"""

import copy
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from uuid import uuid4

from .._backend import Array, Backend, Snapshot, backend_of, is_array
from .._filtering.filter import FilterSettings
from .._inputs.series import series
from .._runs.job import run
from .._runs.likelihood_report import LikelihoodReport
from ..models._parameters import is_data
from ..models._protocol import Model, Proposal, check_model, optional_method

_KEPT_PROGRAMS = 8  # a worker is not told when a fit ends, so it drops the oldest


class Evaluation(NamedTuple):
    """What a run found."""

    value: float = math.nan
    variance: float = math.nan
    refusal: str | None = None
    """Why there is no value."""
    compiled_alone: bool = False
    """Whether its program will serve no other run."""


class _Program(NamedTuple):
    call: Callable[..., tuple[Array, Array]] | None
    """None if neither way of tracing works."""
    rest: Snapshot | None = None
    """If the attributes are traced: all else in the model, which must stay as it is."""


_PROGRAMS: dict[tuple[str, int], _Program] = {}


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """All that a run needs besides its parameters, N and seed."""

    make_model: Callable[..., Model]
    observations: Any
    inputs: Any
    proposal: Any
    settings: FilterSettings
    token: str = field(default_factory=lambda: uuid4().hex)
    """Tells a worker's programs for different fits apart."""

    def __call__(self, *, parameters: dict[str, float], n: int, seed: int) -> Evaluation:
        """A run whose failure is an answer."""
        try:
            return self.evaluate(parameters, n, seed)
        except MemoryError:
            raise
        except Exception as error:  # the start has run, so the parameters are to blame
            return Evaluation(refusal=f"{type(error).__name__}: {error}")

    def evaluate(self, parameters: dict[str, float], n: int, seed: int) -> Evaluation:
        """A run that raises if it fails."""
        model, backend = self.make_model(**parameters), series(self.observations).backend
        proposal = self.proposal_for(model)
        check_model(model, proposal)
        is_users = not all(x is None or is_data(type(x)) for x in (model, proposal))
        found = None
        if needs_program := is_users and backend.compiled() is not backend:
            found = self._compiled(backend, parameters, model, n, seed)
        value, variance = map(float, found or self.plain(model, n, seed))
        if not math.isfinite(value + variance):
            return Evaluation(refusal="no particle fitted an observation, or the model gave NaN")
        return Evaluation(value, max(variance, 0.0), None, needs_program and found is None)

    def proposal_for(self, model: Model) -> Proposal | None:
        """``proposal=`` may be a function of the model."""
        is_one = any(optional_method(self.proposal, x) for x in ("sample", "log_look_ahead"))
        return self.proposal(model) if callable(self.proposal) and not is_one else self.proposal

    def plain(self, model: Model, n: int, rng: Any) -> tuple[Array, ...]:
        """The log-likelihood and its variance."""
        settings, proposal = replace(self.settings, n=n), self.proposal_for(model)
        return run(
            LikelihoodReport(), settings, model, proposal, self.observations, self.inputs, rng
        ).extra

    def forget_programs(self) -> None:
        """Those of this process."""
        for key in [key for key in list(_PROGRAMS) if key[0] == self.token]:
            _PROGRAMS.pop(key, None)

    def _compiled(
        self, backend: Backend, parameters: dict[str, float], model: Model, n: int, seed: int
    ) -> tuple[Array, Array] | None:
        key = backend.asarray(divmod(seed, 2**32), backend.xp.uint32)
        numbers = {name: x for name, x in getattr(model, "__dict__", {}).items() if _is_real(x)}
        blank = _with_attributes(model, dict.fromkeys(numbers))
        if (known := _PROGRAMS.get((self.token, n))) is not None:
            if known.call is None or not (
                known.rest is None or known.rest.matches(Snapshot(blank))
            ):
                return None
            return known.call(parameters if known.rest is None else numbers, key)

        def by_parameters(traced: dict[str, Array], key: Array) -> tuple[Array, ...]:
            return self.plain(self.make_model(**traced), n, key)

        def by_attributes(traced: dict[str, Array], key: Array) -> tuple[Array, ...]:
            return self.plain(_with_attributes(model, traced), n, key)

        program, found = _Program(None), None
        for way, given in (by_parameters, parameters), (by_attributes, numbers):
            # As a setting, a closure is not cached, so the program is freed with this fit.
            call = backend.compiled().control.compile(operator.call, way)
            try:
                found = call(given, key)
            except Exception:  # if tracing is not the cause, the plain run will raise it again
                continue
            # Only now, since tracing a model may itself change it.
            program = _Program(call, Snapshot(blank) if way is by_attributes else None)
            break
        for oldest in list(_PROGRAMS)[:-_KEPT_PROGRAMS]:
            _PROGRAMS.pop(oldest, None)
        _PROGRAMS[self.token, n] = program
        return found


def _is_real(x: object) -> bool:
    return type(x) is float or (is_array(x) and backend_of(x).is_real(x))


def _with_attributes(model: Model, attributes: dict[str, Any]) -> Any:
    if not attributes:
        return model
    twin = copy.copy(model)
    vars(twin).update(attributes)
    return twin
