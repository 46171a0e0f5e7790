"""Numbers the runs of an analysis, and takes them from its checkpoint where it has them.

The same call asks for the same runs in the same order, so it is answered from the file until that
ends. A call that asks for others, as a later release may, *inherits* the rest of that attempt's
runs, and its own are stored as a new attempt.
"""

import hashlib
import math
import platform
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from .._backend import HOST, Array, independent_seeds, mix, named_leaves, to_host
from .._inputs.parameters import Layout
from .._inputs.series import is_ragged
from .._results.flags import MAX_LIKELIHOOD_VARIANCE
from .checkpoint import Checkpoint, Stored, opened
from .likelihoods import Evaluation, Likelihoods
from .problem import Problem
from .units import Units

_DRAWS_EDITION = 2  # raise this whenever a seed comes to give a filter other draws
_SAME_MODEL = 6.0  # standard errors, within which two runs of one model surely lie


class Ledger:
    """A ledger gives the likelihoods at rows of numbers, and counts the runs.

    Attributes
    ----------
    seed : int
        All the randomness of the analysis comes from this. The runs use ``mix(seed, 0)``.
    inherited : list of Stored
        The analysis should take these runs out, and learn from them.
    """

    def __init__(
        self, likelihoods: Likelihoods, layout: Layout, seed: int, file: Checkpoint | None = None
    ) -> None:
        self.likelihoods, self.layout, self.seed, self.count = likelihoods, layout, seed, 0
        self.inherited: list[Stored] = []
        self._file, self._left, self._attempt = file, file.stored if file else deque(), 0

    def next_seed(self, runs: int = 0) -> int:
        """Return the seed of the next call, and count any `runs` that the caller makes with it."""
        self.count += runs
        return mix(mix(mix(self.seed, 0), self._attempt), self.count - runs) >> 1

    def __call__(self, rows: Sequence[Array], n: int, seed: int | None = None) -> list[Evaluation]:
        """Return an evaluation with n particles at each row, and store those that are new."""
        points = [list(map(float, row)) for row in rows]
        found = self._recalled(points, n)
        seed = self.next_seed() if seed is None else seed
        self.count += len(found)
        named = list(map(self.layout.named, points))
        alone = (seed, self._draws()) if self._file and len(points) == 1 else ()
        for new in self.likelihoods.in_turn(named, n, seed, skipped=len(found)):
            if self._file:
                both = zip(points[len(found) :], new, strict=False)
                self._file.append([Stored(point, n, x, self._attempt, *alone) for point, x in both])
            found += new
            self.count += len(new)
        return found

    def _recalled(self, points: list[list[float]], n: int) -> list[Evaluation]:
        """Return the stored runs that answer the first of the points."""
        found: list[Evaluation] = []
        while self._left and len(found) < len(points):
            self._attempt = attempt = self._left[0].attempt
            if self._left[0][:2] == (points[len(found)], n):
                found.append(self._left.popleft().found)
                continue
            while self._left and self._left[0].attempt == attempt:
                self.inherited.append(self._left.popleft())
                self.count += 1
            self._attempt += 1
        return found

    def _draws(self) -> str:
        """Describe all but the seed that decides a run's value."""
        backend = self.likelihoods.problem.backend
        library = version(backend.name) if backend.name in ("numpy", "torch", "jax") else ""
        # In float32, another processor's rounding soon changes a resampling.
        machine = platform.node() if backend.itemsize == 4 else ""
        facts = _DRAWS_EDITION, backend.describe(), library, backend.itemsize, machine
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]

    def check_model(self) -> None:
        """Run a stored point again, and refuse the file if the model does not give its value."""
        runs = [x for x in self._left if x.found.refusal is None]
        if not (self._file and runs):
            return
        run = next((x for x in runs[::-1] if x.seed is not None), runs[-1])
        point, old = self.layout.named(run.point), run.found

        def again() -> Evaluation:
            return self.likelihoods.afresh()([point], run.n, run.seed or 0)[0]

        new = again()
        if math.isclose(new.value, old.value, rel_tol=1e-9):
            return
        # A model with noise of its own, or a GPU, does not repeat itself even now.
        is_exact = run.draws == self._draws() and again().value == new.value
        doubt = max(1.0, old.largest / MAX_LIKELIHOOD_VARIANCE) ** 2
        slack = _SAME_MODEL * doubt * math.sqrt(abs(old.variance) + abs(new.variance))
        if is_exact or not math.isclose(new.value, old.value, rel_tol=1e-6, abs_tol=slack):
            now = new.refusal or f"{new.value:.9g}"
            raise self._file.refusal(
                f"is from another model or proposal: at {point} it has a log-likelihood of "
                f"{old.value:.9g}, but this one gives {now}"
            )


def _digest(problem: Problem, units: Units) -> str:
    """Hash the data and the settings. Stored files hold this, so it must never change."""
    settings = problem.settings
    digest = hashlib.sha256(f"{settings.scheme.name} {settings.ess_threshold!r}".encode())
    for data in units.each:
        for part in (*(data.ys if is_ragged(data.ys) else [data.ys]), data.us):
            for path, x in sorted(named_leaves(part), key=lambda leaf: leaf[0]):
                values = HOST.zeros((0,)) if x is None else to_host(x).astype("<f8")
                digest.update(f"{'/'.join(path)} {values.shape}".encode())
                digest.update(HOST.xp.where(values == values, values, math.inf).tobytes())
    return digest.hexdigest()


@contextmanager
def open_ledger(
    analysis: str,
    problem: Problem,
    units: Units,
    layout: Layout,
    *,
    usual: int,
    checkpoint: Any = None,
    executor: Executor | None,
    rng: Any,
    progress: bool,
) -> Iterator[Ledger]:
    """Set up the runs of an analysis, most of whose calls have the `usual` number of points."""
    (seed,), likelihoods = independent_seeds(rng, 1), Likelihoods(problem, units, executor, usual)
    with ExitStack() as stack:
        file = None
        if checkpoint is not None:
            header = {"analysis": analysis, "names": layout.entries, "seed": str(seed)}
            header["digest"] = _digest(problem, units)
            file = stack.enter_context(opened(checkpoint, header, is_seeded=rng is not None))
        stack.enter_context(likelihoods.working(progress))
        layout = replace(layout, backend=problem.backend)
        ledger = Ledger(likelihoods, layout, file.seed if file else seed, file)
        ledger.check_model()
        yield ledger
