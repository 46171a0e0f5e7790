"""Estimates the log-likelihood at many points, or of many series, in one call."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from .._backend import HOST, Backend, independent_seeds, is_numpy_generator, mix, to_host
from .._batching.problem import FilterOptions, checked_options
from .._batching.stacking import Point, differing, leaves
from .._inputs.settings import check_callable
from .._inputs.tables import library_of
from .._results.estimate import Estimate
from .._results.flags import EXPLANATIONS, Flag
from .._results.labels import Times
from .._results.outcome import Diagnosis, conclude, likelihood_estimate
from .._runs.guided import checked_guide
from .._runs.sizing import CURABLE, FIRST_N, checked_target, chosen_n, described, usual_excess
from .._warnings import warn
from ..models._protocol import Model
from .likelihoods import Evaluation, Likelihoods
from .units import Units, checked_problem

_REPLICATES = 6  # in the pilot of a single point, whose one variance would be off by a third
_SCREENED, _SCREENING_N = 32, 64  # points and particles, of blind runs that find one for the pilots
_EITHER_CURE = "Use more particles or, if it is constant, make it a parameter."


def log_likelihood(
    make_model: Callable[..., Model],
    observations: Any,
    parameters: Any,
    n_particles: int | None = None,
    *,
    executor: Executor | None = None,
    rng: Any = None,
    progress: bool = False,
    guide: bool | None = None,
    tolerance: float | None = None,
    **filter_options: Unpack[FilterOptions],
) -> Estimate:
    """Estimate the whole log-likelihood and its error, at one point or at thousands.

    There is an independent filter for each point and each unit of a panel, and many of them take
    their steps together. The exponential of each value is an unbiased estimate of the likelihood,
    so the value itself is on average too low by half of its variance.

    Parameters
    ----------
    make_model : callable
        ``make_model(**point)`` returns a model. It is given arrays only if a trial shows that it
        treats each of their entries as it would treat a number.
    observations : array, list, dict, table or Panel
        As for `particle_filter`, or a `Panel`, whose units' log-likelihoods are added up.
    parameters : dict, list of dicts, or table
        One point, or a list or table with one in each row.
    n_particles : int, optional
        The N of each filter, at least 2. If it is left out, pilots choose it for the `tolerance`.
    executor : concurrent.futures.Executor, optional
        Where to do the chunks of filters, as for `replicate`. The result does not depend on it.
    rng : int, generator, key or None
        A NumPy ``Generator`` gives the same draws on every array library.
    progress : bool
        Show a tqdm bar, which also says how the model is called.
    guide : bool, optional
        As for `particle_filter`. Pilots run at one good point, and each point and unit gets a
        guide of its own from them.
    tolerance : float, optional
        In place of N, the standard error to reach at 95% of the points. It is 0.1 by default.
    **filter_options
        `inputs`, `proposal`, `resampling` and `ess_threshold`, as for `particle_filter`, but
        resampling is systematic by default. A proposal that depends on the parameters is given as
        a function of the model.

    Returns
    -------
    Estimate
        A scalar for one point, and otherwise an entry for each. The value is −inf where no particle
        fitted an observation, and NaN where the model raised an error or gave NaN. If that is so at
        every point, the first error is raised instead.

    Warns
    -----
    ReliabilityWarning
        Once, if any point has failed, or has an error bar that is not to be trusted.

    Examples
    --------
    >>> make_model = smcvar.models.LinearGaussian
    >>> y = smcvar.simulate(make_model(0.7), 100, rng=0)[1]
    >>> grid = [{"transition_matrix": phi / 10} for phi in range(10)]
    >>> found = smcvar.log_likelihood(make_model, y, grid, 2000, rng=0)
    >>> grid[found.value.argmax()]
    {'transition_matrix': 0.8}
    """
    check_callable("make_model", make_model, optional=False)
    settings = checked_options(
        "log_likelihood", filter_options, FIRST_N if n_particles is None else n_particles
    )
    points, tolerance = _checked_points(parameters), checked_target(n_particles, tolerance, 0.1)
    problem, units = checked_problem(make_model, observations, settings, filter_options, rng)
    problem = replace(problem, draws_on_host=is_numpy_generator(rng))
    with suppress(ValueError):  # points that differ in form are not stacked
        problem = replace(problem, varying=differing(list(map(leaves, points))))
    likelihoods = Likelihoods(problem, units, executor)
    guide, (seed,) = checked_guide(guide, problem.proposal), independent_seeds(rng, 1)

    def learn() -> bool:
        some = points[:: -(-len(points) // _SCREENED)]
        found = likelihoods(some, _SCREENING_N, mix(seed, -2)) if len(some) > 1 else []
        values = [-math.inf if x.refusal else x.value for x in found] or [0.0]
        return likelihoods.learn(some[values.index(max(values))], mix(seed, -3))

    def excess(tolerance: float, n: int) -> float:
        some = points * (_REPLICATES if len(points) == 1 else 1)
        return _excess(likelihoods(some, n, mix(mix(seed, -1), n)), len(points) == 1) / tolerance**2

    n, is_direct = settings.n, tolerance is None and not guide
    with likelihoods.working(progress, len(points) * len(units.each) if is_direct else None):
        if guide:
            learn()
        if tolerance is not None:
            steps = max(sum(x.length for x in units.each), 1)
            n = chosen_n(
                partial(excess, tolerance), learn if guide is None else None, steps, len(points)
            )
        found = likelihoods(points, n, seed)
    if all(x.refusal for x in found):
        likelihoods.raise_refusal(points[0], found[0])
    estimate, flags = as_estimate(units.backend, n, found)
    if not is_direct:
        is_guided = likelihoods.lesson is not None
        estimate = replace(estimate, _method=described(n, is_guided, problem.proposal is not None))
    is_one = isinstance(parameters, Mapping) or getattr(parameters, "ndim", None) == 1
    if text := _complaint(units, [] if is_one else points, found, flags):
        warn(text)
    labels = parameters.index if library_of(parameters) == "pandas" else None
    return estimate[0] if is_one else replace(estimate, _times=Times(labels, are_points=True))


def _excess(found: list[Evaluation], are_replicates: bool) -> float:
    """Return the variance to go by, which is infinite if more particles are needed to know it."""
    xp = HOST.xp
    variances = xp.asarray([math.inf if x.value == -math.inf else x.variance for x in found])
    flags = xp.asarray([x.flags for x in found])
    if are_replicates:  # one of them may be flagged by chance
        variances, flags = variances.mean(keepdims=True), xp.sort(flags & CURABLE)[-2:-1]
    return usual_excess(variances, flags)


def _checked_points(parameters: Any) -> list[Point]:
    """Return the points as dicts, and raise unless they all have the same names."""
    if library_of(parameters) == "pandas":
        parameters = parameters.to_dict("records") if parameters.ndim == 2 else parameters.to_dict()
    elif library_of(parameters) == "polars" and hasattr(parameters, "to_dicts"):
        parameters = parameters.to_dicts()
    is_many = hasattr(parameters, "__iter__") and not isinstance(parameters, Mapping | str)
    points = list(parameters) if is_many else [parameters]
    if not points:
        raise ValueError("parameters is empty. Give at least one point, such as [{'phi': 0.9}].")
    for i, point in enumerate(points):
        if not isinstance(point, Mapping) or not all(isinstance(x, str) for x in point):
            raise TypeError(f"Point {i} must be a dict such as {{'phi': 0.9}}, got {point!r}.")
        if point.keys() != points[0].keys():
            raise ValueError(
                f"Point {i} has the names {list(point)}, but point 0 has {list(points[0])}. Give "
                "every point the same parameters."
            )
    return list(map(dict, points))


def as_estimate(backend: Backend, n: int, found: list[Evaluation]) -> tuple[Estimate, list[int]]:
    """Return the evaluations as one estimate on the backend, and the flags of each."""
    names = "value", "variance", "degrees"
    value, variance, degrees = (backend.asarray([getattr(x, k) for x in found]) for k in names)
    with backend.running():
        flags = backend.asarray([x.flags for x in found], backend.index)
        estimate = likelihood_estimate(backend, value, variance, flags, degrees)
        outcome = conclude(backend, n, {"log_likelihood": estimate}, Diagnosis(value, 0))
    return outcome.only, to_host(outcome.flags["the log-likelihood"]).tolist()


def _complaint(units: Units, points: list[Point], found: list[Evaluation], flags: list[int]) -> str:
    """Describe the first point that failed, and the first that is flagged."""

    def extent(chosen: list[int]) -> str:
        if not points:
            return ""
        i = chosen[0]
        return f" at {len(chosen)} of {len(points)} points, first at point {i}, {points[i]}"

    texts = []
    if failed := [i for i, x in enumerate(found) if x.refusal]:
        texts.append(f"The filter failed{extent(failed)}: {found[failed[0]].refusal}")
    if flagged := [i for i, x in enumerate(found) if flags[i] and not x.refusal]:
        reason = explained(units, found[flagged[0]], flags[flagged[0]])
        texts.append(f"The error bar of log_likelihood is unreliable{extent(flagged)}: {reason}")
    return "\n".join(texts)


def explained(units: Units, found: Evaluation, flags: int) -> str:
    """Explain the first of an evaluation's flags, with a panel's bias and worst units."""
    text = EXPLANATIONS[Flag(flags & -flags)].format(part="some part", cure=_EITHER_CURE)
    if worst := [units.keys[j] for j in found.worst if units.is_panel]:
        text += (
            f" The worst units are {', '.join(map(repr, worst))}. The total is too low by about "
            f"{found.bias:.2g}, which is half of its variance."
        )
    return text
