"""Bad input gives an error that says where and why, and loses nothing."""

import math

import numpy as np
import pytest
from support import SCALAR, WALK, Walk, data, feed, op_by_op, recorded, same_estimate, tiny

import smcvar
from smcvar import Additive, Backward, Marginal, Paris

pytestmark = tiny
N = 200


def spoiled(xp, value, everywhere=False):
    """A model whose log-weights go wrong when the observation is 3."""

    def log_observation(t, x, y):
        return xp.where((y == 3) & ((x > 0) | everywhere), value, -(x * x))

    return Walk(log_observation=log_observation)


@pytest.mark.parametrize(
    ("value", "everywhere", "y", "message"),
    [
        (-math.inf, True, 3.0, "every weight is zero: model.log_observation"),
        (math.nan, False, 3.0, "model.log_observation returned NaN"),
        (math.inf, False, 3.0, r"model.log_observation returned NaN or \+inf"),
        (0.0, False, math.inf, "the observation is infinite"),
    ],
)
def test_bad_weights_name_the_step_and_the_cause(lib, value, everywhere, y, message):
    model = spoiled(lib.xp, value, everywhere)
    with pytest.raises(ValueError, match=f"At step 2, {message}"):
        smcvar.particle_filter(model, lib.array([0, 1, y, 1]), N, estimator=None, rng=0)


@op_by_op
def test_smoothers_refuse_too(lib):
    model, y = spoiled(lib.xp, math.nan), lib.array([0.0, 1, 3, 1])
    with pytest.raises(ValueError, match=r"At step 2, model\.log_observation returned NaN"):
        smcvar.smooth(model, y, N, rng=0)
    with pytest.raises(ValueError, match=r"At step 2, model\.log_observation returned NaN"):
        smcvar.smooth_online(model, y, N, Marginal(0), rng=0)


def test_a_stream_that_refuses_a_step_takes_the_next(lib):
    model = spoiled(lib.xp, math.nan)
    refusing, clean = (smcvar.ParticleFilter(model, N, rng=np.random.default_rng(0)) for _ in "ab")
    for t in range(3):
        with pytest.raises(ValueError, match=f"At step {t},"):
            refusing.step(lib.array(3.0))
        same_estimate(refusing.step(lib.array(1.0)).filtered, clean.step(lib.array(1.0)).filtered)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"log_observation": lambda t, x, y: x[:, None]}, r"log_observation has shape \(200, 1\)"),
        ({"log_observation": lambda t, x, y: x[:, None] - x}, r"has shape \(200, 200\)"),
        ({"sample_initial": lambda rng, n: rng.normal(3)}, r"sample_initial has shape \(3,\)"),
        ({"sample_transition": lambda rng, t, x: x[:, None]}, "sample_transition has shape"),
        ({"log_transition": lambda t, a, b: b - 0 * b}, r"log_transition has shape \(\d+, 1\)"),
        (
            {"log_transition": lambda t, a, b: a @ b @ a @ a * 1 if a.ndim > 1 else a},
            "must broadcast",
        ),
    ],
)
def test_wrong_shapes(lib, methods, message):
    with pytest.raises(ValueError, match=f"At step [01].*{message}"):
        smcvar.particle_filter(
            Walk(**methods), lib.array([0.0, 1]), N, estimator=Backward(), ess_threshold=1, rng=0
        )


def test_wrong_shapes_of_functions(lib):
    y = lib.array([0.0, 1])
    with pytest.raises(ValueError, match="At step 0, function gave one number"):
        smcvar.particle_filter(WALK, y, N, function=lib.xp.sum)
    with pytest.raises(ValueError, match="term gave one number"):
        smcvar.smooth_online(WALK, y, N, Additive(lambda t, a, b: lib.xp.sum(a * b)))
    with pytest.raises(ValueError, match="must not be empty"):
        smcvar.particle_filter(WALK, y[:0], N)


@pytest.mark.parametrize("kind", ["filter", pytest.param("smoother", marks=op_by_op)])
def test_a_tracker_that_refuses_a_step_takes_the_next(lib, kind):
    xp, steps = lib.xp, recorded(SCALAR, N, 4)

    def bounded(t, x_prev, x):
        return xp.where(xp.abs(x - x_prev) < 50, SCALAR.log_transition(t, x_prev, x), -math.inf)

    def make():
        if kind == "filter":
            return smcvar.Tracker(log_transition=bounded, rng=0)
        return smcvar.SmoothingTracker(Marginal(1), log_transition=bounded)

    tracker = feed(make(), steps[:2], lib)
    x, log_weights, ancestors = steps[2].x, np.log(steps[2].weights), steps[2].ancestors
    for arrays, error, message in [
        ((x, log_weights, ancestors + 5), ValueError, "ancestors are out of range"),
        ((x, log_weights, ancestors - 5), ValueError, "ancestors are out of range"),
        ((x, log_weights, 1.0 * ancestors), TypeError, "ancestors must be integer"),
        ((x[1:], log_weights[1:], ancestors[1:]), ValueError, "particles.*keep N the same"),
        ((x, log_weights[:, None], ancestors), ValueError, r"log_weights has shape \(200, 1\)"),
        ((x, np.where(x > 2, np.nan, 0), ancestors), ValueError, "log_weights hold NaN"),
        ((x, log_weights - np.inf, ancestors), ValueError, "every weight is zero"),
        ((np.where(x > 2, np.nan, x), log_weights, ancestors), ValueError, "a particle that has"),
        ((x + 100, log_weights, ancestors), ValueError, "log_transition is -inf.*own ancestor"),
    ]:
        with pytest.raises(error, match=f"At step 2, {message}"):
            tracker.update(*map(lib.array, arrays))
    same_estimate(feed(tracker, steps[2:], lib).estimate(), feed(make(), steps, lib).estimate())


def test_libraries_do_not_mix(lib):
    if lib.name == "numpy":
        pytest.skip("this mixes another library with NumPy")
    y = lib.array(data(WALK, 2))
    with pytest.raises(TypeError, match=r"sample_initial gave numpy on cpu, but the run is"):
        smcvar.particle_filter(Walk(sample_initial=lambda rng, n: np.zeros(n)), y, N)
    with pytest.raises(TypeError, match="At step 0, log_weights is numpy on cpu"):
        smcvar.Tracker().update(y, np.zeros(2))


def test_a_bound_that_is_too_low(lib):
    estimator = Paris(sampler="rejection", log_bound=-9)
    with pytest.raises(ValueError, match="At step 1, log_transition exceeds the bound"):
        smcvar.particle_filter(WALK, lib.array([0.0, 1]), 20, estimator=estimator, ess_threshold=1)


@pytest.mark.parametrize("estimator", [Backward(None), Paris(), smcvar.TermByTerm("genealogy")])
def test_too_large_is_refused_with_the_cost_and_the_cure(lib, estimator):
    with pytest.raises(ValueError, match=r"N = 1000000 .* \d+,\d+ GB .* Use Sweep"):
        smcvar.particle_filter(WALK, lib.array([0.0, 1]), 10**6, estimator=estimator)


def test_dense_smoothing_is_refused_when_too_large(lib):
    with pytest.raises(ValueError, match=r"N = 1000000 .* GB"):
        smcvar.smooth(
            smcvar.models.LinearGaussian(np.eye(2)), lib.array(np.zeros((2, 2))), 10**6, rank=None
        )
