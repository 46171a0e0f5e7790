"""Finds the maximum of the likelihood, and its own simulation error."""

import math
import numbers
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, Unpack

from .._backend import Random, independent_seeds
from .._estimators.auto import EstimatorOption
from .._estimators.base import Estimator
from .._filtering.resampling import checked_scheme
from .._inputs.settings import check_callable, check_name, checked_integer
from .._lockstep.likelihoods import Likelihoods
from .._lockstep.problem import FilterOptions, Problem, checked_options
from .._lockstep.units import Units
from .._results.fitted import Fit
from ..models._protocol import Model
from .coordinates import checked_coordinates
from .design import round_size
from .runner import Runner
from .search import Search
from .stopping import Referee


class FitOptions(FilterOptions, total=False):
    """`fit` passes these options on to the filter."""

    estimator: EstimatorOption


def fit(
    make_model: Callable[..., Model],
    observations: Any,
    start: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    tolerance: float = 0.1,
    n_particles: int = 1000,
    max_runs: int = 1000,
    executor: Executor | None = None,
    rng: Any = None,
    progress: bool = False,
    **filter_options: Unpack[FitOptions],
) -> Fit:
    """Estimate a model's parameters by maximum likelihood, with both kinds of error.

    A particle log-likelihood is noisy, which stalls ordinary optimisers. But each run knows its own
    variance, so a regression of the runs on their parameters can tell noise from shape. No
    transition density and no gradient is needed. The method is ours, and is measured, not proved.
    It finds the top of the hill that it starts on.

    Parameters
    ----------
    make_model : callable
        ``make_model(**parameters)`` returns a model. It may raise to refuse some values, and the
        search then keeps away from them.
    observations : array, list, dict or table
        As for `particle_filter`.
    start : dict or pandas Series of float
        Where to begin, for up to 12 parameters.
    bounds : dict of pairs, optional
        ``(low, high)``, with None for no bound. A bounded parameter is searched in its logarithm or
        logit, which usually makes the top more nearly a quadratic.
    tolerance : float
        Stop when each Monte Carlo error is below this share of the statistical one.
    n_particles : int
        Where N starts. It rises as the search nears the top, to at most 256 times this.
    max_runs : int
        The budget of filter runs.
    executor : concurrent.futures.Executor, optional
        Where to do each round's runs, as for `replicate`. The result does not depend on it.
    rng : int, generator, key or None
        The source of the seeds.
    progress : bool
        Show a tqdm bar.
    **filter_options
        `inputs`, `proposal`, `resampling` and `ess_threshold`, as for `particle_filter`. A proposal
        that depends on the parameters is given as a function of the model. `estimator` is used by
        the run which checks the answer.

    Returns
    -------
    Fit
        The estimate, with its statistical and Monte Carlo errors.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C. The best point so far is the exception's attribute ``fit``.
    concurrent.futures.BrokenExecutor
        If a worker is killed. It has the same attribute.

    Warns
    -----
    ReliabilityWarning
        If the search has not converged. It names the cause and the cure.

    Examples
    --------
    >>> def make_model(phi):
    ...     return smcvar.models.LinearGaussian(phi)
    >>> y = smcvar.simulate(make_model(0.7), 60, rng=0)[1]
    >>> found = smcvar.fit(make_model, y, {"phi": 0.2}, rng=0)
    >>> low, high = found.interval()["phi"]
    >>> found.converged, low < 0.7 < high
    (True, True)
    """
    check_callable("make_model", make_model, optional=False)
    coordinates, positions = checked_coordinates(start, bounds)
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be a positive number, such as 0.1, got {tolerance!r}.")
    max_runs = checked_integer("max_runs", max_runs, 3)
    settings = checked_options("fit", filter_options, n_particles, FitOptions)
    estimator = filter_options.get("estimator", "auto")
    if estimator is None:
        raise ValueError("fit needs error bars, so estimator cannot be None.")
    if not isinstance(estimator, Estimator):
        check_name("estimator", estimator, ["auto"])
    units = Units(observations, filter_options.get("inputs"), rng)
    problem = Problem(
        make_model=make_model,
        proposal=filter_options.get("proposal"),
        settings=settings,
        backend=units.backend,
    )
    for_runs, for_design = independent_seeds(rng, 2)
    # A compiled program of a quarter of a round wastes little on the single runs between rounds.
    likelihoods = Likelihoods(problem, units, executor, for_runs, round_size(len(positions)) // 4)
    scheme = checked_scheme(filter_options.get("resampling", "multinomial"))
    with likelihoods.working(progress):
        runner = Runner(likelihoods, coordinates, estimator, scheme)
        first = runner.first({name: float(x) for name, x in start.items()}, settings.n)
        search = Search(runner, coordinates, positions, first, settings.n, Random(for_design))
        return Referee(search, runner, coordinates).conducted(float(tolerance), max_runs)
