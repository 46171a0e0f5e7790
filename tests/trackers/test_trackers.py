"""Trackers give what the library's own runs give."""

import numpy as np
import pytest
from support import SCALAR, close, data, feed, host, op_by_op, recorded, same_estimate, tiny

import smcvar
from smcvar import Backward, Genealogy

N = 200
pytestmark = tiny


@pytest.mark.parametrize(
    ("estimator", "resampling"),
    [pytest.param(Backward(32), "multinomial", marks=op_by_op), (Genealogy(), "systematic")],
)
def test_a_tracker_follows_a_stream(lib, estimator, resampling):
    options = {"estimator": estimator, "resampling": resampling}
    stream = smcvar.ParticleFilter(SCALAR, N, predicted=True, ess_threshold=0.7, rng=0, **options)
    tracker = smcvar.Tracker(log_transition=SCALAR.log_transition, **options)
    for y in data(SCALAR, 8):
        result = stream.step(lib.array(y))
        tracker.update(stream.particles, stream.log_weights, stream.ancestors)
        same_estimate(tracker.estimate(), result.filtered)
        same_estimate(tracker.estimate(target="predictor"), result.predicted)
        close(N * tracker.log_likelihood_variance(), result.log_likelihood.asymptotic_variance)
    same_estimate(tracker.log_likelihood(result.log_likelihood.value), result.log_likelihood)


def test_identity_ancestors_mean_no_resampling(lib):
    first, second = recorded(SCALAR, N, 4)[:2]
    told, guessed = (
        feed(
            smcvar.Tracker(log_transition=SCALAR.log_transition, rng=0),
            [first, second._replace(ancestors=ancestors)],
            lib,
        )
        for ancestors in (None, np.arange(N))
    )
    same_estimate(guessed.estimate(), told.estimate())
    close(guessed.log_likelihood_variance(), told.log_likelihood_variance())


def test_the_weights_of_a_guided_or_auxiliary_loop(lib):
    first, second = recorded(SCALAR, N, 4)[:2]
    tracker = feed(smcvar.Tracker(Genealogy(None), resampling="stratified"), [first], lib)
    prior, shares = np.linspace(1, 2, N), np.bincount(second.ancestors, minlength=N) / N
    with np.errstate(divide="ignore"):
        arrays = second.x, np.log(second.weights), second.ancestors, np.log(prior), np.log(shares)
    *main, predictor, selection = map(lib.array, arrays)
    tracker.update(*main, predictor_log_weights=predictor, resampling_log_weights=selection)
    close(tracker.estimate(target="predictor").value, np.average(second.x, weights=prior))
    # These ancestors match their weights exactly, so resampling itself added no noise.
    families = np.bincount(second.ancestors, second.weights)
    close(tracker.log_likelihood_variance(), families @ families - 1 / N)


@op_by_op
def test_the_pure_form(lib):
    steps = recorded(SCALAR, N, 4)[:3]
    pure = smcvar.PureTracker(log_transition=SCALAR.log_transition)
    arrays = [(lib.array(step.x), lib.array(np.log(step.weights))) for step in steps]
    first = state = pure.init(*arrays[0], rng=0)
    before = host(pure.estimate(first).std_error)
    for step, both in zip(steps[1:], arrays[1:], strict=True):
        state = pure.update(state, *both, lib.array(step.ancestors))
    tracker = feed(smcvar.Tracker(log_transition=SCALAR.log_transition, rng=0), steps, lib)
    same_estimate(pure.estimate(state), tracker.estimate())
    close(pure.log_likelihood_variance(state), tracker.log_likelihood_variance())
    same_estimate(pure.log_likelihood(state, -3.0), tracker.log_likelihood(-3.0))
    assert host(pure.estimate(first).std_error) == before
