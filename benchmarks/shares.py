"""Where the time of a NumPy run goes, on the paper's model."""

import cProfile
import pstats

from harness import MODEL, Library, hardware, quiet, returns, table

import smcvar

# Each part is the time inside some functions. No two parts of a run overlap.
FILTER = {"the filter": ["step.py:advance"]}
RUNS = {
    "`estimator=None`, N = 10⁵": (
        (200, 10**5, {"estimator": None}),
        {
            "NumPy's normal draws": ["_numpy.py:normal"],
            "weighting": ["step.py:_weigh"],
            "resampling": ["step.py:_choose"],
        },
    ),
    "default, N = 10⁵": (
        (200, 10**5, {}),
        {
            **FILTER,
            "the walk's scatters": ["_numpy_scatter.py:_scatter"],
            "its sums of squares": ["_numpy.py:sum_squares"],
            "planning it": ["walk.py:plan_walk"],
            "Metropolis draws": ["sampled.py:metropolis_draws"],
        },
    ),
    "`Backward()`, N = 3000": (
        (500, 3000, {"estimator": smcvar.Backward(), "ess_threshold": 1}),
        {
            **FILTER,
            "exact rows": ["transition.py:backward_rows"],
            "the basis and its diagonal": ["low_rank.py:make_basis", "low_rank.py:diagonal"],
            "the two products": ["factored.py:make_factor", "factored.py:product"],
            "the check": ["low_rank.py:row_error", "low_rank.py:amplification"],
        },
    ),
    "`Paris()`, N = 3000": (
        (20, 3000, {"estimator": smcvar.Paris(), "ess_threshold": 1}),
        {"gathering X[J, J]": ["sampled.py:sandwich"], "reading it": ["pair.py:bilinear"]},
    ),
}


def shares(size, parts):
    steps, n, options = size
    y, profile = returns(steps), cProfile.Profile()
    smcvar.particle_filter(MODEL, y[:3], n, rng=0, **options)
    profile.runcall(smcvar.particle_filter, MODEL, y, n, rng=0, **options)
    stats = pstats.Stats(profile).strip_dirs()
    inside = {f"{file}:{name}": x[3] / stats.total_tt for (file, _, name), x in stats.stats.items()}
    return ", ".join(f"{part} {sum(inside[f] for f in where):.0%}" for part, where in parts.items())


if __name__ == "__main__":
    quiet()
    print(f"{hardware()}\n{Library()}")
    table(["run", "shares of its time"], ((name, shares(*run)) for name, run in RUNS.items()))
