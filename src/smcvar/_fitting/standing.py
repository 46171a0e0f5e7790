"""Says how far an unfinished search is from its tolerance, and what the rest would cost."""

from .design import round_size
from .diagnosis import PROBES, in_words, ridge
from .search import CURVATURE_ERROR, Covariances, Search
from .surface import xp

_NEAR = 3.0  # in the frame; runs further out say little about the top
# The Monte Carlo error falls more slowly than the root of the work, since it includes what the
# surface's higher terms could hide. This power of it is about in inverse proportion to the work.
_POWER = 2.5


def _distance(errors: Covariances, tolerance: float) -> float:
    """Return the factor by which the errors must still fall, that of the curvature included."""
    return max(float(xp.max(errors.ratios)) / tolerance, errors.curvature_error / CURVATURE_ERROR)


def show_distance(search: Search, tolerance: float) -> None:
    """Put the distance from the tolerance beside the progress bar."""
    errors, facts = search.errors_so_far(), search.objective.ledger.likelihoods.facts
    facts["error"] = f"{_distance(errors, tolerance):.1f} x tolerance" if errors else "no top yet"


def _forecast(search: Search, distance: float) -> str:
    """Count the rounds that would make up the work, if N doubles in each as it does near a top."""
    p, n = search.centre.shape[0], search.n
    radii = xp.linalg.vector_norm(search.local([run.point for run in search.runs]), axis=1)
    done = sum(run.n for run, radius in zip(search.runs, radii, strict=True) if radius <= _NEAR)
    # Beyond a factor of a million the answer is "never" in any case, and the power may overflow.
    missing, size = done * (min(distance, 1e6) ** _POWER - 1), round_size(p) + 1
    runs, particles = size, size * n
    while particles < missing and n < search.most_n:
        n = min(2 * n, search.most_n)
        runs, particles = runs + size, particles + size * n
    rest = max(missing - particles, 0) / n + PROBES * p + 1
    return search.objective.budget.forecast(runs + rest, particles + rest * n)


def standing(search: Search, tolerance: float) -> tuple[str, Covariances | None]:
    """Return the end of a sentence on where the search stopped, and any errors that it has."""
    coordinates, errors = search.objective.free, search.errors_so_far()
    if errors is not None:
        worst = int(errors.ratios.argmax())
        return (
            f"with the Monte Carlo error of {coordinates[worst].name!r} at "
            f"{errors.ratios[worst]:.2f} of its statistical error, and no confirmed top. "
            f"{_forecast(search, _distance(errors, tolerance))}"
        ), errors
    state = "while the search was still climbing"
    if search.rounds_on_top:
        along = in_words(coordinates, ridge(search, search.flattest()[0]))
        state = f"before the likelihood was seen to fall along {along}"
    return f"{state}, so it cannot tell how much longer it needs.", None
