"""`predict`, against the Kalman filter and against sums over a chain's states."""

import math

import numpy as np
import pytest
from predictions import Counts, kalman_predictions
from scipy import stats
from support import (
    CHAIN,
    SCALAR,
    VECTOR,
    WALK,
    Walk,
    as_wide_as_errors,
    close,
    data,
    host,
    op_by_op,
    same_place,
    tiny,
    within_bars,
)

import smcvar

LEVELS = 0.05, 0.5, 0.95


def check_against_kalman(found, model, y, ahead=0):
    mean, quantiles, residuals = kalman_predictions(model, y, ahead, LEVELS)
    within_bars(found.mean, mean)
    within_bars(found.quantiles, quantiles)
    seen = ~np.isnan(residuals)
    assert np.array_equal(~np.isnan(host(found.residuals.value)), seen)
    assert np.array_equal(host(found.residuals.reliable), seen)
    errors = (host(found.residuals.value) - residuals) / host(found.residuals.std_error)
    assert 1 < abs(errors[seen]).max() < 5


def test_a_vector_with_gaps_and_a_forecast(lib):
    y = data(VECTOR, 16)
    y[3], y[7, 0] = math.nan, math.nan
    found = smcvar.predict(VECTOR, lib.array(y), 6000, ahead=3, rng=0)
    assert found.quantiles.value.shape == (19, 2, 3)
    assert same_place(found.residuals.value, lib.array(y))
    check_against_kalman(found, VECTOR, y, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": smcvar.Sweep()},
        {"estimator": smcvar.Backward()},
        {"resampling": "systematic", "ess_threshold": 1},
        {"proposal": SCALAR.optimal_proposal(look_ahead=True)},
    ],
)
def test_the_filters_options(options):
    y = data(SCALAR, 30)
    check_against_kalman(smcvar.predict(SCALAR, y, 3000, ahead=1, rng=0, **options), SCALAR, y, 1)


def test_a_sharp_proposal_does_not_leak_the_observation():
    model = smcvar.models.LinearGaussian(0.8, observation_covariance=1e-4)
    y = data(model, 30)
    found = smcvar.predict(model, y, 3000, proposal=model.optimal_proposal(), rng=0)
    check_against_kalman(found, model, y)


@tiny
def test_the_bars_are_as_wide_as_the_errors():
    y = data(SCALAR, 6)
    runs = [smcvar.predict(SCALAR, y, 1500, rng=seed) for seed in range(80)]
    truths = kalman_predictions(SCALAR, y, 0, LEVELS)
    for name, truth in zip(("mean", "quantiles", "residuals"), truths, strict=True):
        for t in 0, slice(1, None):
            as_wide_as_errors([getattr(x, name)[t] for x in runs], truth[t])


def test_no_estimator_gives_the_same_values():
    y = data(SCALAR)
    bare, whole = (smcvar.predict(SCALAR, y, 2000, estimator=x, rng=0) for x in (None, "auto"))
    for name in "mean", "quantiles", "residuals":
        close(getattr(bare, name).value, getattr(whole, name).value)
        assert np.isnan(getattr(bare, name).std_error).all()


def test_a_counts_residual_lies_within_its_probability():
    y, law, zeros = data(CHAIN, 200), CHAIN.initial, []
    for one in y.astype(int):
        zeros.append(law @ CHAIN.emission[:, 0])
        law = law * CHAIN.emission[:, one] @ CHAIN.transition
        law /= law.sum()
    found, zeros = smcvar.predict(CHAIN, y, 5000, levels=0.1, rng=0), np.array(zeros)
    within_bars(found.mean, 1 - zeros)
    p = stats.norm.cdf(found.residuals.value)
    places = np.where(y == 0, p / zeros, (p - zeros) / (1 - zeros))
    assert abs(places - 0.5).max() < 0.6
    assert stats.kstest(places, "uniform").pvalue > 1e-3


@tiny
@pytest.mark.parametrize(("size", "passes"), [(math.inf, True), (3.0, False)])
def test_residuals_show_overdispersion(size, passes):
    y = data(Counts(size), 400)
    for model, is_right in (Counts(math.inf), passes), (Counts(size), True):
        residuals = smcvar.predict(model, y, 1000, rng=0).residuals.value
        assert (stats.kstest(residuals, "norm").pvalue > 1e-3) == is_right


def test_an_observation_beyond_all_the_draws():
    with pytest.warns(smcvar.ReliabilityWarning, match="the residual .* step 2: .* beyond all"):
        found = smcvar.predict(Walk(sample_observation=drawn), [0.0, 0.0, 9.0], 2000, rng=0)
    assert 3 < found.residuals.value[2] < 4
    assert found.residuals.reliable.tolist() == [True, True, False]


def drawn(rng, t, x):
    return x + rng.normal(x.shape)


@op_by_op
def test_named_observations_with_inputs(lib):
    model = Walk(
        sample_observation=lambda rng, t, x, u: {
            "level": drawn(rng, t, x) + u,
            "count": rng.poisson(2.0, x.shape),
        },
        log_observation=lambda t, x, y, u: smcvar.log_density.normal(y["level"], x + u),
    )
    y, u = data(WALK, 20), 10.0 * np.arange(22)
    named = {"level": y + u[:20], "count": np.arange(20) % 4, "unit": np.ones(20)}
    named = {name: lib.array(x) for name, x in named.items()}
    found = smcvar.predict(model, named, 4000, ahead=2, inputs=lib.array(u), rng=0)
    within_bars(found.mean["level"], kalman_predictions(WALK, y, 2, LEVELS)[0] + u)
    close(found.quantiles["count"].value[:, 1], np.full(22, 2))
    assert np.isnan(host(found.residuals["count"].value)).tolist() == [False] * 20 + [True] * 2


def test_one_step():
    found = smcvar.predict(SCALAR, [0.5], 3000, rng=0)
    within_bars(found.residuals, kalman_predictions(SCALAR, np.array([0.5]), 0, LEVELS)[2])


WITH_INPUTS = Walk(sample_observation=lambda rng, t, x, u: x + u)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Walk(), {}, r"add sample_observation\(self, rng, t, x\)"),
        (WITH_INPUTS, {"inputs": [0, 1, 2, 3], "ahead": 3}, "3 steps ahead too. Add 2 more"),
        (WITH_INPUTS, {}, "sample_observation has a parameter u, so it needs inputs="),
        (Walk(sample_observation=lambda rng, t, x: {"a": x}), {}, "They must agree"),
        (SCALAR, {"ahead": -1}, "ahead must be"),
        (SCALAR, {"ahead": 10**12}, "ahead="),
        (SCALAR, {"levels": [5, 95]}, "levels must lie between 0 and 1"),
        (SCALAR, {"function": abs}, "predict has no option 'function'"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smcvar.predict(model, [0.1, 0.2, 0.3], 500, **options)
