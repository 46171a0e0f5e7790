"""Quantiles, against sorted particles, the Kalman filter, and reruns."""

from statistics import NormalDist

import numpy as np
import pytest
from support import (
    CHAIN,
    SCALAR,
    VECTOR,
    close,
    data,
    feed,
    host,
    near,
    op_by_op,
    recorded,
    same_estimate,
    same_place,
    tiny,
    within_bars,
)

import smcvar
from smcvar import Quantiles, exact

LEVELS = [0.1, 0.5, 0.8]
Z = np.array([NormalDist().inv_cdf(p) for p in LEVELS])


def normal_band(mean, covariance):
    variance = covariance if covariance.ndim == 1 else np.einsum("tii->ti", covariance)
    return mean[..., None] + np.sqrt(variance)[..., None] * Z


def quantile(x, weights, p):
    order = np.argsort(x)
    return x[order][np.minimum(np.searchsorted(np.cumsum(weights[order]), p), len(x) - 1)]


@op_by_op
@pytest.mark.parametrize("estimator", [smcvar.Genealogy(), smcvar.Genealogy(2)], ids=repr)
def test_the_formula(lib, estimator):
    steps = recorded(SCALAR, 3000, 4)
    tracker, (x, w, _) = feed(smcvar.Tracker(estimator), steps, lib), steps[-1]
    found = tracker.estimate(Quantiles(LEVELS, lambda x: x * x * x))
    wanted = quantile(x**3, w, LEVELS)
    close(found.value, wanted)
    for p, q, error in zip(LEVELS, wanted, host(found.std_error), strict=True):
        s = host(tracker.estimate(lib.array(1.0 * (x**3 <= q))).std_error)
        low, high = quantile(
            x**3, w, 1 / (1 + (1 / p - 1) * np.exp(np.array([2, -2]) * s / (p - p * p)))
        )
        np.testing.assert_allclose(error, (high - low) / 4, 0.1)


@tiny
@pytest.mark.parametrize("p", [0.02, 0.1, 0.5, 0.98])
def test_a_tail_that_rests_on_few_families_has_a_wider_and_less_certain_bar(p):
    # Q is the logit, so Woodruff's error is s / (p (1 − p)) exactly. Neighbours are siblings, which
    # makes s large while Q stays smooth.
    n, tracker = 40_000, smcvar.Tracker(smcvar.Genealogy())
    shares = (np.arange(n) + 0.5) / n
    x = np.log(shares / (1 - shares))
    tracker.update(x, np.zeros(n))
    tracker.update(x, np.zeros(n), np.arange(n) // 200)
    found, below = tracker.estimate(Quantiles(p)), tracker.estimate(1.0 * (shares < p))
    s, spread = below.std_error, p * (1 - p)
    k = (min(p, 1 - p) / s) ** 2
    assert found.std_error**2 == pytest.approx((s / spread) ** 2 * (1 + 1 / k), rel=0.01)
    noise = 1 / below.degrees_of_freedom + s / (2 * spread)
    assert 1 / found.degrees_of_freedom == pytest.approx(noise, rel=0.01)


@tiny
def test_a_filter_and_its_predictor_against_kalman(lib):
    y = data(VECTOR, 20)
    kalman, there = exact.kalman(VECTOR, y), lib.array(y, "float32")
    options = {"function": Quantiles(LEVELS), "predicted": True, "rng": 0}
    result = smcvar.particle_filter(VECTOR, there, 4000, **options)
    within_bars(result.filtered, normal_band(kalman.filtered_mean, kalman.filtered_covariance), 0.7)
    within_bars(
        result.predicted, normal_band(kalman.predicted_mean, kalman.predicted_covariance), 0.7
    )
    assert same_place(result.filtered.std_error, there)


@tiny
@op_by_op
def test_streams_and_bare_runs_give_the_same(lib):
    y, options = lib.array(data(SCALAR)), {"function": Quantiles(0.3), "rng": 0}
    whole = smcvar.particle_filter(SCALAR, y, 300, **options)
    assert whole.filtered.value.shape == (12,)
    bare = smcvar.particle_filter(SCALAR, y, 300, estimator=None, **options)
    close(bare.filtered.value, whole.filtered.value)
    same_estimate(
        smcvar.particle_filter(SCALAR, y, 300, rng=0).log_likelihood, whole.log_likelihood
    )
    stream = smcvar.ParticleFilter(SCALAR, 300, **options)
    errors = [host(stream.step(y[t, ...]).filtered.std_error) for t in range(12)]
    close(np.array(errors), whole.filtered.std_error)


@pytest.mark.parametrize("model", [SCALAR, VECTOR], ids=["low rank", "sampled"])
@op_by_op
def test_smoothed_quantiles_against_kalman(lib, model):
    y = data(model, 20)
    kalman = exact.kalman(model, y)
    found = smcvar.smooth(model, lib.array(y), 4000, function=Quantiles(LEVELS), rng=0)
    within_bars(found, normal_band(kalman.smoothed_mean, kalman.smoothed_covariance), 0.7)


def test_with_ties_the_variance_is_the_mean_square_error():
    y, levels = data(CHAIN, 10), np.linspace(0.1, 0.9, 81)
    truth = (1 - exact.filtered(CHAIN, y).value)[:, None] < levels
    runs = [
        smcvar.particle_filter(CHAIN, y, 1000, function=Quantiles(levels), rng=seed).filtered
        for seed in range(100)
    ]
    errors = np.array([((x.value - truth) ** 2).sum() for x in runs])
    near(np.array([(x.std_error**2).sum() for x in runs]) - errors, 0)
    assert np.mean([x.std_error < 1e-3 for x in runs]) > 0.7  # far from the jump it is certain


def test_a_heavy_particle_is_not_taken_for_a_tie():
    x = np.random.default_rng(0).normal(size=1000)
    weights = np.where(x == np.sort(x)[5], 100.0, 1.0)  # a lucky one, from far out in the tail
    tracker = smcvar.Tracker(smcvar.Genealogy())
    tracker.update(x, np.log(weights))
    with pytest.warns(smcvar.ReliabilityWarning):
        found = tracker.estimate(Quantiles(0.05))
    assert found.value == np.sort(x)[5]
    assert found.interval()[1] > NormalDist().inv_cdf(0.05)


def test_a_level_in_the_far_tail_is_flagged():
    band = Quantiles([0.001, 0.5, 0.9995])
    with pytest.warns(smcvar.ReliabilityWarning, match="so near 0 or 1"):
        found = smcvar.particle_filter(SCALAR, data(SCALAR), 1000, function=band, rng=0).filtered
    assert found.reliable.tolist() == [[False, True, False]] * 12


def test_a_constant_and_a_nan():
    band = Quantiles(LEVELS, lambda x: np.stack([0 * x + 2, np.where(x > 2.5, np.nan, x)], axis=1))
    with pytest.warns(smcvar.ReliabilityWarning, match="not finite"):
        found = smcvar.particle_filter(SCALAR, [1.0], 1000, function=band, rng=0).filtered
    assert found.value[0, 0].tolist() == [2] * 3
    assert found.std_error[0, 0].tolist() == [0] * 3
    assert found.reliable[0].tolist() == [[True] * 3, [False] * 3]


@pytest.mark.parametrize("levels", [[], [0, 0.5], 95, [[0.5]], "0.5", None], ids=repr)
def test_bad_levels(levels):
    with pytest.raises(ValueError, match="levels must lie between 0 and 1"):
        Quantiles(levels)
