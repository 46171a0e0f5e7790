"""The smoothers against enumeration, their formulas, the dense kernel and the Kalman smoother."""

import itertools

import numpy as np
import plain
import pytest
from support import (
    CHAIN,
    SCALAR,
    VECTOR,
    close,
    data,
    feed,
    host,
    index_paths,
    kernels,
    leverage_factor,
    op_by_op,
    recorded,
    same_place,
    tiny,
    within_bars,
)

import smcvar
from smcvar import Additive, Marginal, exact

PRODUCT = Additive(lambda t, x_prev, x: x_prev * x, lambda x: x * x)


def tracked(functional, steps, lib, **options):
    tracker = smcvar.SmoothingTracker(functional, log_transition=SCALAR.log_transition, **options)
    return feed(tracker, steps, lib).estimate()


def path_values(functional, steps, paths):
    x = np.stack([step.x[paths[:, t]] for t, step in enumerate(steps)], axis=1)
    if isinstance(functional, Marginal):
        return x[:, functional.at]
    return x[:, 0] ** 2 + (x[:, :-1] * x[:, 1:]).sum(axis=1)


@tiny
@pytest.mark.parametrize("functional", [Marginal(0), Marginal(2), PRODUCT], ids=["0", "2", "sum"])
def test_by_enumeration(lib, functional):
    n, length = 3, 4
    steps = recorded(SCALAR, n, length)
    paths, given_last = index_paths(SCALAR, steps)
    law, values = (
        given_last * steps[-1].weights[paths[:, -1]],
        path_values(functional, steps, paths),
    )
    centred, matrices = values - law @ values, kernels(SCALAR, steps)
    meet = paths[:, None] == paths[None]

    # Published: pairs that meet at s alone. There the second path leaves by the filter's weights,
    # and at the meeting both carry the mean of the past.
    total = 0.0
    for s in range(length):
        future = [tuple(path) for path in paths[:, s:]]
        pooled = {key: [i for i, f in enumerate(future) if f == key] for key in set(future)}
        mean = np.array([np.average(centred[pooled[f]], weights=law[pooled[f]]) for f in future])
        second = law
        if s:
            before = paths[:, s - 1]
            second = law / matrices[s - 1][paths[:, s], before] * steps[s - 1].weights[before]
        total += (law * mean) @ (meet[..., s] & (meet.sum(axis=2) == 1)) @ (second * mean)
    published = tracked(functional, steps, lib, rank=None, normalize=False)
    close(published.value, law @ values)
    close(published.asymptotic_variance, n * (n / (n - 1)) ** (length - 1) * total)

    # Normalised: minus the covariance of two paths, given that they never meet.
    joint = law * law[:, None] * ~meet.any(axis=2)
    joint /= joint.sum()
    covariance = centred @ joint @ centred - (joint.sum(axis=0) @ centred) ** 2
    close(tracked(functional, steps, lib, rank=None).asymptotic_variance, -n * covariance)


@tiny
@pytest.mark.parametrize("at", [1, 4])
def test_the_papers_marginal_algorithm(lib, at):
    n, steps = 12, recorded(SCALAR, 12, 5)
    disjoint, once = plain.pair_matrices(kernels(SCALAR, steps[: at + 1]), steps)
    state = plain.start_smoothing(disjoint, once, steps[at].x)
    for t, pair in enumerate(itertools.pairwise(steps[at:]), at + 1):
        state = plain.smoothing_step(SCALAR.log_transition, t, *pair, state)
    found = tracked(Marginal(at), steps, lib, rank=None, normalize=False)
    value, variance = plain.smoothing_estimate(state, steps[-1].weights, 4)
    close(found.value, value)
    close(found.asymptotic_variance, variance)
    if at == 4:
        v = steps[-1].weights * (steps[-1].x - value)
        close(found.asymptotic_variance, n * (n / (n - 1)) ** 4 * (v @ once @ v))


@op_by_op
@tiny
def test_every_marginal_against_its_formula(lib):
    n, length, y = 60, 6, data(SCALAR, 6)
    stream = smcvar.ParticleFilter(
        SCALAR, n, estimator=None, ess_threshold=1, rng=np.random.default_rng(0)
    )
    steps = []
    for one in y:
        stream.step(one)
        steps.append(plain.Step(stream.particles, np.exp(stream.log_weights), None))
    matrices = kernels(SCALAR, steps)
    overlaps, added = [np.eye(n)], [np.ones(n)]
    for b, step in zip(matrices, steps, strict=False):
        common = step.weights @ overlaps[-1] @ step.weights
        core = (b @ overlaps[-1] @ b.T - common) / (1 - common)
        added.append(1 - np.diag(core))
        overlaps.append(core + np.diag(added[-1]))
    w, later, wanted = steps[-1].weights, np.zeros((n, n)), []
    for t in range(length - 1, -1, -1):
        h, apart = (
            steps[t].x - w @ steps[t].x,
            1 - steps[t].weights @ overlaps[t] @ steps[t].weights,
        )
        variance = (w * h) @ overlaps[t] @ (w * h) / apart + h @ later @ h
        wanted.append((w @ steps[t].x, n * variance * leverage_factor(w * h, w) * (1 - w @ w)))
        if t:
            b = matrices[t - 1]
            w, later = w @ b, b.T @ (np.diag(w * w * added[t] / apart) + later) @ b
    found = smcvar.smooth(
        SCALAR, lib.array(y), n, rank=None, ess_threshold=1, rng=np.random.default_rng(0)
    )
    close(found.value, np.array(wanted)[::-1, 0])
    close(found.asymptotic_variance, np.array(wanted)[::-1, 1])


@pytest.mark.parametrize(
    ("model", "rank"),
    [(SCALAR, "auto"), pytest.param(VECTOR, None, marks=op_by_op)],
    ids=["low", "dense"],
)
def test_against_the_kalman_smoother(lib, model, rank):
    y = data(model, 20)
    y[[0, 8, -1]] = np.nan
    options = {"proposal": model.optimal_proposal(), "ess_threshold": 0.8, "rank": rank, "rng": 0}
    truth = exact.kalman(model, y).smoothed_mean
    every = smcvar.smooth(model, lib.array(y), 400, **options)
    within_bars(every, truth, correlation=0.7)
    one = smcvar.smooth_online(model, lib.array(y), 400, Marginal(9), **options)
    assert np.isnan(host(one.value)[:9]).all()
    assert not host(one.reliable)[:9].any()
    close(host(one.value)[-1], host(every.value)[9], 1e-4)
    np.testing.assert_allclose(host(one.std_error)[-1], host(every.std_error)[9], rtol=0.05)


@op_by_op
def test_a_chain_with_integer_states_in_float32(lib):
    y = data(CHAIN, 20)
    there = lib.array(y, "float32")
    every = smcvar.smooth(CHAIN, there, 400, rng=0)
    within_bars(every, exact.smoothed(CHAIN, y).value)
    switches = Additive(lambda t, x_prev, x: x_prev != x)
    count = smcvar.smooth_online(CHAIN, there, 400, switches, rng=0)
    error = host(count.value)[-1] - exact.additive(CHAIN, y, switches).value
    assert abs(error) < 5 * host(count.std_error)[-1]
    assert all(same_place(x, there) for x in (every.value, every.std_error, count.std_error))


def both_kernels(run, lib, *arguments, **options):
    model = smcvar.models.StochasticVolatility()
    y = lib.array(data(model, 25))
    return [
        run(model, y, 600, *arguments, rank=rank, ess_threshold=0.95, rng=0, **options)
        for rank in ("auto", None)
    ]


def check_close(low, dense):
    variances = host(low.asymptotic_variance), host(dense.asymptotic_variance)
    np.testing.assert_allclose(*variances, rtol=0.01, atol=1e-12)
    assert np.all(abs(host(low.value) - host(dense.value)) <= 0.02 * host(dense.std_error))
    assert host(low.reliable).all()


@op_by_op
def test_low_rank_marginals(lib):
    check_close(
        *both_kernels(smcvar.smooth, lib, function=lambda x: lib.xp.stack([x, x * x], axis=1))
    )


@op_by_op
@pytest.mark.parametrize("normalize", [True, False])
def test_low_rank_sums_with_kinks_and_indicators(lib, normalize):
    xp = lib.xp

    def term(t, x_prev, x):
        x_prev, x = xp.broadcast_arrays(x_prev, x)
        parts = [x_prev * x, xp.astype(x > 0, x.dtype), xp.abs(x_prev) + xp.abs(x)]
        return xp.stack(parts, axis=-1)

    check_close(*both_kernels(smcvar.smooth_online, lib, Additive(term), normalize=normalize))


@op_by_op
def test_a_jump_between_two_states_is_sampled_or_flagged(lib):
    rises, y = Additive(lambda t, x_prev, x: x > x_prev), lib.array(data(SCALAR, 6))
    options = {"ess_threshold": 1, "rng": 0}
    with pytest.warns(smcvar.ReliabilityWarning, match="interpolation check"):
        fixed = smcvar.smooth_online(SCALAR, y, 120, rises, rank=32, **options)
    assert not host(fixed.reliable)[1:].any()
    chosen, dense = (
        smcvar.smooth_online(SCALAR, y, 120, rises, rank=rank, **options) for rank in ("auto", None)
    )
    assert host(chosen.reliable).all()
    assert 0 < abs(host(chosen.value - dense.value)[-1]) < 3 * host(dense.std_error)[-1]


@op_by_op
def test_a_term_may_ignore_an_argument(lib):
    y, truth = data(SCALAR), exact.kalman(SCALAR, data(SCALAR)).smoothed_mean
    for term, wanted in [
        (lambda t, a, b: a, truth[:-1].sum()),
        (lambda t, a, b: b, truth[1:].sum()),
    ]:
        found = smcvar.smooth_online(SCALAR, lib.array(y), 400, Additive(term), rng=0)
        assert abs(host(found.value)[-1] - wanted) < 5 * host(found.std_error)[-1]
