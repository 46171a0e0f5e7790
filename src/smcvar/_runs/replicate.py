"""Independent runs, whose spread checks a single run's error bar by brute force."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from .._backend import (
    Array,
    backend_of,
    from_container,
    independent_seeds,
    key_backend,
    map_tree,
    run_tasks,
)
from .._inputs.settings import check_callable, check_memory, checked_integer
from .._results.estimate import Estimate, FilterResult
from .._results.optional import progress_bar
from .._warnings import warn

_BYTES_EACH = 80  # a seed, a result that is only a float, and the references to them


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """The runs that `replicate` made.

    Attributes
    ----------
    results : tuple
        What each replicate returned, in order, with None for one that failed.
    failures : dict
        The exception of each failed replicate, by its number.
    seeds : tuple of int
        The seed of each replicate, with which it can be run again.
    """

    results: tuple[Any, ...]
    failures: dict[int, BaseException]
    seeds: tuple[int, ...]

    def mean(self, of: str | None = None) -> Array:
        """Return the mean of the values over the replicates that succeeded.

        Parameters
        ----------
        of : str, optional
            As for `variance`.

        Returns
        -------
        array or dict of arrays
            The statistic, in the form of one result.
        """
        return map_tree(lambda x: backend_of(x).xp.mean(x, axis=0), self._values(of))

    def variance(self, of: str | None = None) -> Array:
        """Return the sample variance of the values, to compare with ``std_error ** 2``.

        Parameters
        ----------
        of : str, optional
            Which estimate of a `FilterResult`: "filtered" (the default), "predicted" or
            "log_likelihood". Results that are estimates, arrays or numbers need none.

        Returns
        -------
        array or dict of arrays
            The statistic, in the form of one result.
        """
        values = self._values(of)
        if len(self.results) - len(self.failures) < 2:
            raise ValueError("A variance needs at least two replicates that succeeded.")
        return map_tree(lambda x: backend_of(x).xp.var(x, axis=0, correction=1), values)

    def _values(self, of: str | None) -> Array:
        """Stack the values of the replicates that succeeded along a new first axis."""

        def value(result: Any) -> Array:
            if isinstance(result, FilterResult):
                estimates = result._estimates()
                if (of or "filtered") not in estimates:
                    raise ValueError(f"of must be one of {list(estimates)}, got {of!r}.")
                result = estimates[of or "filtered"]
            elif of is not None:
                raise ValueError(f"of={of!r} applies only to the results of a filter.")
            return result.value if isinstance(result, Estimate) else result

        return _stacked([value(x) for i, x in enumerate(self.results) if i not in self.failures])

    def __repr__(self) -> str:
        return f"Replicates({len(self.results)} runs, {len(self.failures)} failed)"


def _stacked(values: list[Array]) -> Array:
    if isinstance(values[0], dict):
        return {key: _stacked([x[key] for x in values]) for key in values[0]}
    array = from_container(values, "The results")[0]
    return backend_of(array).asarray(array)


def replicate(
    function: Callable[..., Any],
    n_replicates: int,
    *,
    rng: Any = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Replicates:
    """Call ``function(rng=seed)`` with independent seeds.

    Replicate i is the same whatever the number of replicates or of workers.

    Parameters
    ----------
    function : callable
        The run, such as ``functools.partial(smcvar.particle_filter, model, data, 1000)``.
    n_replicates : int
        The number of runs.
    rng : int, generator, key or None
        The source of the seeds.
    executor : concurrent.futures.Executor, optional
        Where to run them; by default here, one after another. For Dask, pass
        ``client.get_executor()``. With JAX arrays, a process pool must spawn and not fork.
    progress : bool
        Show a tqdm bar.

    Returns
    -------
    Replicates
        The results in order, and their mean and variance.

    Warns
    -----
    RuntimeWarning
        If some replicates fail. If all do, the first one's exception is raised.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> def run(rng):
    ...     return smcvar.particle_filter(model, y, 500, rng=rng)
    >>> runs = smcvar.replicate(run, 20, rng=0)
    >>> runs.variance("log_likelihood").shape
    (4,)
    """
    check_callable("function", function, optional=False)
    count = checked_integer("n_replicates", n_replicates, 1)
    work, cure = f"n_replicates={count}", "Use fewer replicates."
    check_memory(key_backend(None), count * _BYTES_EACH, work, "its seeds and results", cure)
    seeds = independent_seeds(rng, count)
    results: list[Any] = []
    failures: dict[int, BaseException] = {}
    with progress_bar(progress, count, "run") as tick:
        tasks = ({"rng": seed} for seed in seeds)
        for result in run_tasks(function, tasks, executor, on_error=failures.__setitem__):
            results.append(result)
            if tick is not None:
                tick()
    if len(failures) == len(seeds):
        raise failures[0]
    if failures:
        first = min(failures)
        warn(
            f"{len(failures)} of {len(seeds)} replicates failed, so the spread of the others may "
            f"mislead. See .failures; replicate {first} raised {failures[first]!r}.",
            RuntimeWarning,
        )
    return Replicates(tuple(results), failures, seeds)
