"""When a search is over, and whether it has converged."""

from concurrent.futures import BrokenExecutor

from .._backend import Array
from .._results.estimate import Estimate
from .._results.fitted import Fit
from .._warnings import warn
from .coordinates import Coordinate
from .diagnosis import lone_parameter, misshapen_axis, named_ridge, probes
from .outcome import make_fit
from .runner import Runner
from .search import Search, Top

_CALM_ROUNDS = 2  # after only one, a fit in twelve stops a standard error short, and is sure of it
_PATIENCE = 10  # rounds on the top without a sure curvature; N has then grown as far as it may
_MOST_BEND = 0.5  # at a larger κ, the cubic term is a third of the quadratic at 2 standard errors
_RETRIES = 2  # with four times the particles, after a run whose error bar is flagged


class Referee:
    """Runs the rounds of a search until it has an answer, or a reason why there is none."""

    def __init__(self, search: Search, runner: Runner, coordinates: list[Coordinate]) -> None:
        self.search, self.runner, self.coordinates = search, runner, coordinates
        self.checked: Estimate | None = None
        self.finding = ""

    def conducted(self, tolerance: float, max_runs: int) -> Fit:
        """The outcome, with its warnings given."""
        try:
            problem, top = self._rounds(tolerance, max_runs)
        except (KeyboardInterrupt, BrokenExecutor) as error:
            error.fit = self._fit("it was interrupted.", None)  # type: ignore[union-attr]
            error.add_note("The best point so far is this exception's .fit, or sys.last_value.fit.")
            raise
        if self.finding:
            warn(self.finding)
        if problem:
            warn(f"fit has not converged: {problem}")
        return self._fit(problem, top)

    def _fit(self, problem: str | None, top: Top | None) -> Fit:
        parts = self.search, self.runner, self.coordinates
        return make_fit(*parts, top=top, problem=problem, checked=self.checked)

    def _rounds(self, tolerance: float, max_runs: int) -> tuple[str | None, Top | None]:
        search, retries, doubted = self.search, 0, False
        tests = 2 * probes(len(self.coordinates)) + 1  # the runs that are kept back for them
        can_test = max_runs > 2 * tests
        while (left := max_runs - (tests if can_test else 1) - self.runner.count) > 0:
            search.advance(left, tolerance)
            if can_test and self._is_stuck():
                lone = lone_parameter(search, self.coordinates)
                if search.escape():  # it was a shelf, and not the top
                    continue
                return self._why_no_top(lone, search.flattest()[0]), None
            top = search.top() if search.is_precise(tolerance) else None
            if top is None or search.calm_rounds < _CALM_ROUNDS or not can_test:
                continue
            axis = misshapen_axis(search, top)
            search.settle()
            if axis is not None and not doubted:
                doubted, search.calm_rounds = True, 0  # it may have been noise, so go on once
            elif axis is not None or search.surface.prior.bend > _MOST_BEND:
                lone = lone_parameter(search, self.coordinates)
                return self._why_no_top(lone, search.flattest()[0] if axis is None else axis), None
            elif search.is_precise(tolerance):
                if not (flagged := self._check()):
                    return None, search.top()
                if retries == _RETRIES or search.n == search.most_n or self.finding:
                    return self._unreliable(flagged), None
                retries, search.calm_rounds, self.checked = retries + 1, 0, None
                search.raise_n(4)
        return self._spent(max_runs, tolerance)

    def _unreliable(self, reason: str) -> str:
        return f"its likelihoods are unreliable, even with N = {self.search.n}. {reason}"

    def _is_stuck(self) -> bool:
        """Whether the search has been on the top for long, and still cannot see it fall away."""
        search = self.search
        if search.rounds_on_top > 2 and search.calm_rounds and search.flattest()[1]:
            return True
        return search.rounds_on_top > _PATIENCE and not search.is_precise(float("inf"))

    def _why_no_top(self, lone: str | None, direction: Array) -> str:
        flagged = self._check()
        if not (lone or flagged) and self.search.n == self.search.most_n:  # a ridge shows sooner
            self.checked = None  # one run without a flag proves nothing here
            flagged = (
                "They are still too noisy to show the top. Raise n_particles or use a guided "
                "proposal, and look for outliers."
            )
        return lone or (self._unreliable(flagged) if flagged else self._ridge(direction))

    def _ridge(self, direction: Array) -> str:
        name, refusal = (
            named_ridge(self.search, self.coordinates, direction),
            self.search.refusal,
        )
        edge = (
            f" Some runs nearby failed, so the top may be at an edge: {refusal}" if refusal else ""
        )
        return (
            f"the likelihood is flat, or curved like no quadratic, along {name}, so the data do "
            "not pin that down. Fix one of these parameters, fit a combination of them, or give "
            f"bounds to those that are scales.{edge}"
        )

    def _spent(self, max_runs: int, tolerance: float) -> tuple[str, Top | None]:
        search = self.search
        top = search.top() if search.rounds_on_top else None
        state = "while the search was still climbing"
        if top is not None:
            worst = int(top.ratios.argmax())
            state = (
                f"with the Monte Carlo error of {self.coordinates[worst].name!r} at "
                f"{top.ratios[worst]:.2f} of its statistical error, and no confirmed top"
            )
        elif search.rounds_on_top:
            along = named_ridge(search, self.coordinates, search.flattest()[0])
            state = f"before the likelihood was seen to fall along {along}"
        flagged = self._check() if self.runner.count < max_runs else ""
        cure = "Raise max_runs or n_particles, or start again from these parameters."
        return f"its budget of {max_runs} runs was spent {state}. {cure} {flagged}".strip(), top

    def _check(self) -> str:
        """Check the run at the centre, and return any complaint about it."""
        self.checked, complaint, self.finding = self.runner.check(self.search.centre, self.search.n)
        return complaint
