"""Each estimator against its formula, written out, and against enumeration of index paths."""

import numpy as np
import plain
import pytest
from support import (
    MODELS,
    SCALAR,
    close,
    feed,
    host,
    index_paths,
    kernels,
    leverage_factor,
    near,
    op_by_op,
    recorded,
    tiny,
)

import smcvar
from smcvar import Backward, Genealogy, Paris, TermByTerm

pytestmark = tiny
N, LENGTH = 12, 5


def tracked(estimator, steps, lib, model=SCALAR, rng=0):
    tracker = smcvar.Tracker(estimator, log_transition=model.log_transition, rng=rng)
    return feed(tracker, steps, lib)


def targets(last):
    """The weighted test function of each target, for a two-component h."""
    x = last.x if last.x.ndim == 1 else last.x[:, 0]
    h = np.stack([x + 0.5, np.cos(x)])
    weights = last.weights
    return h.T, {
        "filter": weights * (h - (h @ weights)[:, None]),
        "predictor": (h - h.mean(axis=1)[:, None]) / len(x),
        "unnormalized": weights * h,
    }


def check_targets(tracker, lib, last, formula):
    h, vectors = targets(last)
    for target, rows in vectors.items():
        found = tracker.estimate(lib.array(h), target=target)
        close(found.asymptotic_variance, [formula(u) for u in rows])
    close(found.value, last.weights @ h)


@op_by_op
@pytest.mark.parametrize("state", MODELS)
def test_published_disjoint_estimator(lib, state):
    model = MODELS[state]
    steps = recorded(model, N, LENGTH)
    disjoint = plain.pair_matrices(kernels(model, steps), steps)[0]
    tracker = tracked(Backward(None, False), steps, lib, model)
    check_targets(
        tracker, lib, steps[-1], lambda u: plain.disjoint_variance(disjoint, u, LENGTH - 1)
    )
    wanted = plain.disjoint_variance(disjoint, steps[-1].weights, LENGTH - 1) / N
    close(tracker.log_likelihood_variance(), wanted)


def test_normalised_estimator(lib):
    steps = recorded(SCALAR, N, LENGTH)
    disjoint, weights = plain.pair_matrices(kernels(SCALAR, steps), steps)[0], steps[-1].weights
    v, apart = weights * (steps[-1].x - weights @ steps[-1].x), weights @ disjoint @ weights
    tracker = tracked(Backward(None), steps, lib)
    factor = leverage_factor(v, weights) * (1 - weights @ weights)
    close(tracker.estimate().asymptotic_variance, -N * factor * (v @ disjoint @ v) / apart)
    close(tracker.log_likelihood_variance(), -np.log((N / (N - 1)) ** LENGTH * apart))


def test_the_newest_share_stands_in_for_a_negative_likelihood_variance():
    # Each particle has one possible parent, and no two the same, so paths never meet.
    x, weights = 10.0 * np.arange(N), np.linspace(0.9, 1.1, N) / N
    steps = [plain.Step(x, weights, None), plain.Step(x[::-1], weights, np.arange(N)[::-1])]
    assert (N / (N - 1)) ** 2 * (1 - weights @ weights) > 1
    tracker = smcvar.Tracker(Backward(None), log_transition=lambda t, a, b: -((b - a) ** 2))
    close(feed(tracker, steps).log_likelihood_variance(), weights @ weights - 1 / N)


@pytest.mark.parametrize("kernel", ["backward", "genealogy"])
def test_term_by_term(lib, kernel):
    steps = recorded(SCALAR, N, LENGTH)
    traced = [np.eye(N)[step.ancestors] for step in steps[1:]]
    both = plain.pair_matrices(kernels(SCALAR, steps) if kernel == "backward" else traced, steps)
    tracker = tracked(TermByTerm(kernel, None), steps, lib)
    check_targets(
        tracker, lib, steps[-1], lambda u: plain.term_by_term_variance(*both, u, LENGTH - 1)
    )


def test_disjoint_estimator_by_enumeration(lib):
    n, length = 3, 4
    steps = recorded(SCALAR, n, length)
    paths, probabilities = index_paths(SCALAR, steps)
    never_meet = (paths[:, None] != paths[None]).all(axis=2)

    def enumerated(u):
        terms = probabilities * u[paths[:, -1]]
        return n * (u.sum() ** 2 - (n / (n - 1)) ** length * (terms @ never_meet @ terms))

    check_targets(tracked(Backward(None, False), steps, lib), lib, steps[-1], enumerated)


def families(steps, lag):
    origin = np.arange(len(steps[0].x))
    for step in steps[:0:-1][:lag]:
        origin = step.ancestors[origin]
    return origin


@pytest.mark.parametrize("lag", [None, 0, 2, 9])
def test_genealogy_sums_over_families(lib, lag):
    steps = recorded(SCALAR, N, LENGTH)
    tracker, (h, vectors) = tracked(Genealogy(lag), steps, lib), targets(steps[-1])
    for target in ("filter", "predictor"):
        wanted = [N * (np.bincount(families(steps, lag), u) ** 2).sum() for u in vectors[target]]
        close(tracker.estimate(lib.array(h), target=target).asymptotic_variance, wanted)


def test_lee_whiteley(lib):
    steps = recorded(SCALAR, N, LENGTH)
    eve = families(steps, None)
    tracker, apart = tracked(Genealogy(None, True), steps, lib), 1.0 * (eve != eve[:, None])
    check_targets(tracker, lib, steps[-1], lambda u: plain.disjoint_variance(apart, u, LENGTH - 1))


@op_by_op
@pytest.mark.parametrize("sampler", ["direct", "rejection"])
def test_paris_averages_to_the_exact_estimator(lib, sampler):
    steps, bound = recorded(SCALAR, N, LENGTH)[:3], float(SCALAR.log_transition_bound(0))
    # The loose bound leaves about half of the draws to the fallback.
    estimator = Paris(4, sampler, False, log_bound=bound + 3)
    runs = (150 if lib.name == "numpy" else 40) // (5 if sampler == "rejection" else 1)
    found = [tracked(estimator, steps, lib, rng=seed).estimate() for seed in range(runs)]
    wanted = tracked(Backward(None, False), steps, lib).estimate().asymptotic_variance
    near([host(x.asymptotic_variance) for x in found], host(wanted))


@pytest.mark.parametrize("kind", [Backward, lambda rank: TermByTerm("backward", rank)])
def test_low_rank_is_close_to_dense(lib, kind):
    model = smcvar.models.StochasticVolatility()
    y = lib.array(smcvar.simulate(model, 40, rng=0)[1])
    low, dense = (
        smcvar.particle_filter(model, y, 300, estimator=kind(rank), ess_threshold=1, rng=0)
        for rank in ("auto", None)
    )
    for name in ("filtered", "log_likelihood"):
        found, wanted = (host(getattr(x, name).asymptotic_variance) for x in (low, dense))
        np.testing.assert_allclose(found, wanted, rtol=0.005)
