"""Hands out the runs of a fit, and counts them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

from .._backend import Array, independent_seeds, run_tasks
from .._inputs.faults import Fault
from .._warnings import warn
from .coordinates import Coordinate
from .likelihood import Evaluation, Likelihood


class Runner:
    """Run number i has seed number i, wherever and whenever it is done."""

    def __init__(
        self,
        likelihood: Likelihood,
        coordinates: list[Coordinate],
        executor: Executor | None,
        seed: int,
        show: Callable[[int], None],
    ) -> None:
        self.likelihood, self._coordinates, self._seed = likelihood, coordinates, seed
        self._executor = executor
        self._show, self._warned, self.count = show, False, 0

    def parameters(self, point: Array) -> dict[str, float]:
        """The arguments of `make_model` at a point of the search."""
        return {x.name: x.value(float(u)) for x, u in zip(self._coordinates, point, strict=True)}

    def seeds(self, count: int) -> tuple[int, ...]:
        """Those of the next runs."""
        return independent_seeds(self._seed, self.count + count)[self.count :]

    def done(self, n: int) -> None:
        """Count a run."""
        self.count += 1
        self._show(n)

    def first(self, parameters: dict[str, float], n: int) -> Evaluation:
        """The run at the start, which must succeed."""
        (seed,), likelihood = self.seeds(1), self.likelihood
        try:
            found = likelihood.evaluate(parameters, n, seed)
            if found.refusal:  # compiled code cannot say why
                likelihood.plain(likelihood.make_model(**parameters), n, seed)
                raise ValueError(found.refusal)
        except ValueError as error:
            none_fits = getattr(error, "fault", None) is Fault.NO_FIT
            cure = " Or start where the model has more noise." if none_fits else ""
            raise ValueError(f"fit cannot begin at start={parameters}: {error}{cure}") from error
        self.done(n)
        return found

    def __call__(self, points: Sequence[Array], n: int) -> list[Evaluation]:
        tasks = [
            {"parameters": self.parameters(point), "n": n, "seed": seed}
            for point, seed in zip(points, self.seeds(len(points)), strict=True)
        ]
        found = []
        for evaluation in run_tasks(self.likelihood, tasks, self._executor):
            found.append(evaluation)
            self.done(n)
        if not self._warned and any(x.compiled_alone for x in found):
            self._warned = True
            warn(
                "JAX compiles this model again for each run, which is slow. Its parameters are "
                "used as Python numbers, as in math.log(sigma) or an if. Use jax.numpy on them.",
                RuntimeWarning,
            )
        return found
