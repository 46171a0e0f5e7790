"""Where the time of a NumPy run goes, on the paper's model."""

import cProfile
import pstats
from collections import defaultdict
from functools import partial

from harness import MODEL, Library, hardware, quiet, returns, table

import smcvar


def whole(y, n, **options):
    return partial(smcvar.particle_filter, MODEL, y, n, rng=0, **options)


def streamed(y, n):
    return lambda: list(map(smcvar.ParticleFilter(MODEL, n, rng=0).step, y))


def tracked(y, n):
    stream, steps = smcvar.ParticleFilter(MODEL, n, estimator=None, rng=0), []
    for one in y:
        stream.step(one)
        steps.append((stream.particles, stream.log_weights, stream.ancestors))

    def follow():
        tracker = smcvar.Tracker(log_transition=MODEL.log_transition, rng=0)
        for step in steps:
            tracker.update(*step)
            tracker.estimate()

    return follow


# Each part is the time inside some functions. No two parts of a run overlap.
FILTER = {"the filter": ["filter.py:advance"]}
MEANS = {"the means and their flows": ["means.py:weighted_means", "means.py:make_flows"]}
RUNS = {
    "`estimator=None`, N = 10⁵": (
        (200, 10**5, {"estimator": None}),
        {
            "NumPy's normal draws": ["_numpy.py:normal"],
            "weighting": ["filter.py:_weigh"],
            "resampling": ["filter.py:_select"],
        },
    ),
    "default, N = 10⁵": (
        (200, 10**5, {}),
        {
            **FILTER,
            **MEANS,
            "the mergers' sums": ["tree.py:note"],
            "moving them": ["tree.py:grown"],
        },
    ),
    "default, N = 1000": (
        (500, 1000, {}),
        {
            "the model": [
                "_autoregressive.py:sample_transition",
                "_autoregressive.py:log_observation",
            ],
            "normalising": ["weights.py:normalize"],
            "resampling": ["filter.py:_select"],
            "reading the blocks": ["filter_report.py:note", "filter_report.py:read"],
        },
    ),
    "default, N = 1000, as a stream": (
        (500, 1000, {"how": streamed}),
        {
            **FILTER,
            "reading a block of one": ["filter_report.py:read_one"],
            "flags and results": ["filter_report.py:concluded", "outcome.py:warn_of"],
        },
    ),
    "a `Tracker`, N = 1000, asked at every step": (
        (500, 1000, {"how": tracked}),
        {
            "updates": ["stateful.py:update"],
            "the means and their flows": ["means.py:weighted_means"],
            "the walk": ["lagged.py:_measure"],
            "flags and results": [
                "means.py:mean_estimate",
                "foreign.py:concluded",
                "stateful.py:_warned",
            ],
        },
    ),
    "default, N = 1000, every step": (
        (500, 1000, {"ess_threshold": 1}),
        {
            **FILTER,
            "Metropolis draws": ["sampled.py:metropolis_draws"],
            "the walk's sparse products": ["generation.py:step_back"],
            "its sums of squares": ["generation.py:squares"],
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
        {"gathering X[J, J]": ["sampled.py:sandwich"], "reading it": ["pair_matrix.py:bilinear"]},
    ),
}


def prepared(y, n, how=whole, **options):
    return how(y, n, **options)


def shares(size, parts):
    steps, n, options = size
    y, profile = returns(steps), cProfile.Profile()
    prepared(y[:3], n, **options)()
    profile.runcall(prepared(y, n, **options))
    stats = pstats.Stats(profile).strip_dirs()
    inside = defaultdict(float)
    for (file, _, name), x in stats.stats.items():  # of two with one name, the outer one counts
        inside[f"{file}:{name}"] = max(inside[f"{file}:{name}"], x[3] / stats.total_tt)
    inside = dict(inside)
    return ", ".join(f"{part} {sum(inside[f] for f in where):.0%}" for part, where in parts.items())


if __name__ == "__main__":
    quiet()
    print(f"{hardware()}\n{Library()}")
    table(["run", "shares of its time"], ((name, shares(*case)) for name, case in RUNS.items()))
