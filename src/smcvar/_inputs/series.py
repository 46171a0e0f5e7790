"""Checks and conversions of what the user passes in."""

import numbers
from typing import Any

from .._backend import Array, Backend, backend_of, from_container, key_backend
from .._estimators.base import Estimator, check_name, checked_integer
from .._estimators.genealogy import Genealogy
from .._estimators.sweep import Sweep
from .._filtering.resampling import SCHEMES
from .._results.estimate import STEPS, Times
from .._results.readings import warn


def series(observations: Any, rng: Any = None) -> tuple[Array, Backend, Times]:
    """The observations as floats with time first, their backend, and their labels."""
    array, plain = from_container(observations, "observations")
    if array.ndim == 0 or 0 in array.shape:
        raise ValueError(
            "observations must have time as their first axis and must not be empty, got shape "
            f"{tuple(array.shape)}."
        )
    backend = _backend(array, plain, rng)
    from_pandas = type(observations).__module__.startswith("pandas")
    index = getattr(observations, "index", None) if from_pandas else None
    times = STEPS if index is None else Times(index)
    return backend.asarray(backend.detach(array) if not plain else array), backend, times


def observation(y: Any, backend: Backend | None, rng: Any, t: int) -> tuple[Array, Backend]:
    """One observation of a stream, on the backend that the first one chose."""
    array, plain = from_container(y, f"At step {t}, the observation")
    if 0 in array.shape:
        raise ValueError(f"At step {t}, the observation is empty. Use NaN for a missing one.")
    backend = backend or _backend(array, plain, rng)
    return adopt(backend, array, plain, "the observation", t, backend.dtype), backend


def _backend(array: Array, plain: bool, rng: Any) -> Backend:
    return key_backend(rng) if plain else backend_of(array)


def adopt(backend: Backend, array: Array, plain: bool, name: str, t: Any, dtype: Any) -> Array:
    """Move plain numbers to the backend, and refuse an array that lives elsewhere."""
    if plain:
        return backend.asarray(array, dtype)
    if not backend.holds(array):
        raise TypeError(
            f"At step {t}, {name} is {backend_of(array).describe()}, but the run is "
            f"{backend.describe()}. Use arrays of one library and one device throughout."
        )
    return backend.asarray(backend.detach(array), dtype)


def is_observed(backend: Backend, rows: Array) -> Array:
    """For each row, whether any of it is there."""
    xp = backend.xp
    return ~xp.all(xp.isnan(xp.reshape(rows, (rows.shape[0], -1))), axis=1)


def checked_filter(n_particles: Any, resampling: Any, ess_threshold: Any) -> tuple[int, str, float]:
    check_name("resampling", resampling, SCHEMES)
    if not isinstance(ess_threshold, numbers.Real) or not 0 <= float(ess_threshold) <= 1:
        raise ValueError(f"ess_threshold must be a share of N, 0 to 1, got {ess_threshold!r}.")
    return checked_integer("n_particles", n_particles, 2), resampling, float(ess_threshold)


def checked_estimator(estimator: Any, has_density: bool, resampling: str) -> Estimator:
    """The estimator that does the work, once it is known to suit the filter."""
    if isinstance(estimator, str) and estimator == "auto":
        estimator = Sweep() if has_density and resampling == "multinomial" else Genealogy()
    if not isinstance(estimator, Estimator):
        error = ValueError if isinstance(estimator, str) else TypeError
        raise error(
            f"Unknown estimator {estimator!r}. Use 'auto', or an instance of Sweep, Backward, "
            "Paris, TermByTerm or Genealogy, such as smcvar.Sweep()."
        )
    if estimator._needs_density:
        if not has_density:
            raise TypeError(
                f"{estimator!r} needs the transition density, but there is no log_transition. "
                "Supply it, or use Genealogy()."
            )
        if resampling != "multinomial":
            warn(
                f"{estimator!r} assumes multinomial resampling, and overstates the variance under "
                f"{resampling} resampling. Use estimator='auto' or resampling='multinomial'."
            )
    return estimator._resolve()
