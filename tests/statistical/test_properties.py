"""Properties that hold for any weights and particles."""

import pickle

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SCALAR, close, data, feed, same_estimate, tiny

import smcvar
from smcvar import Backward, Genealogy, TermByTerm
from smcvar._backend import backend_of
from smcvar._filtering.resampling import SCHEMES

pytestmark = tiny
quick = settings(derandomize=True, max_examples=40, deadline=None, database=None)
ESTIMATORS = st.sampled_from(
    [Backward(None), Backward(None, False), TermByTerm(rank=None), Genealogy(None), Genealogy(2)]
)


def vectors(elements, n):
    return st.lists(elements, min_size=n, max_size=n).map(np.array)


@st.composite
def runs(draw):
    n, steps = draw(st.integers(2, 7)), []
    for t in range(draw(st.integers(1, 4))):
        weights = np.exp(draw(vectors(st.floats(-3, 3), n)))
        ancestors = draw(st.none() | vectors(st.integers(0, n - 1), n)) if t else None
        steps.append(plain.Step(draw(vectors(st.floats(-2, 2), n)), weights, ancestors))
    return steps


def tracked(estimator, steps):
    return feed(smcvar.Tracker(estimator, log_transition=SCALAR.log_transition), steps)


@quick
@given(runs(), ESTIMATORS, st.randoms(use_true_random=False))
def test_the_order_of_the_particles_changes_nothing(steps, estimator, random):
    n, shuffled, order = len(steps[0].x), [], None
    for x, weights, ancestors in steps:
        if order is None or ancestors is not None:
            before, order = order, np.array(random.sample(range(n), n))
            ancestors = None if before is None else np.argsort(before)[ancestors[order]]
        shuffled.append(plain.Step(x[order], weights[order], ancestors))
    same_estimate(
        tracked(estimator, shuffled).estimate(), tracked(estimator, steps).estimate(), 1e-8
    )


@quick
@given(runs(), ESTIMATORS, st.floats(-200, 200))
def test_a_shift_of_the_log_weights_changes_nothing(steps, estimator, shift):
    shifted = [step._replace(weights=step.weights * np.exp(shift)) for step in steps]
    same_estimate(
        tracked(estimator, shifted).estimate(), tracked(estimator, steps).estimate(), 1e-8
    )


@quick
@given(runs(), ESTIMATORS, st.floats(-50, 50), st.floats(-50, 50))
def test_the_variance_scales_with_the_square(steps, estimator, a, b):
    tracker = tracked(estimator, steps)
    scaled = tracker.estimate(a * steps[-1].x + b).asymptotic_variance
    close(scaled, a**2 * tracker.estimate().asymptotic_variance, 1e-8)


@quick
@given(runs())
def test_the_dense_normalised_estimator_is_never_negative(steps):
    assert tracked(Backward(None), steps).estimate().asymptotic_variance >= 0


@quick
@given(st.data(), st.sampled_from(list(SCHEMES)), st.sampled_from(["float32", "float64"]))
def test_resampling_respects_the_weights(source, scheme, dtype):
    masses = st.lists(st.just(0.0) | st.floats(1e-9, 1), min_size=2, max_size=20).filter(any)
    weights = np.array(source.draw(masses))
    n, weights = len(weights), (weights / weights.sum()).astype(dtype)
    uniforms = source.draw(vectors(st.floats(0, 1), n)).astype(dtype)
    uniforms = uniforms[0] if scheme == "systematic" else uniforms
    counts = np.bincount(
        SCHEMES[scheme].ancestors(backend_of(weights), weights, uniforms), minlength=n
    )
    assert len(counts) == n
    assert not counts[weights == 0].any()
    if scheme == "residual":
        assert np.all(counts >= np.floor(n * weights - 1e-4))
    elif scheme != "multinomial":
        assert np.all(abs(counts - n * weights) < (1 if scheme == "systematic" else 2) + 1e-4)


def test_the_guided_search_is_a_binary_search():
    rng = np.random.default_rng(0)
    cumulative = np.cumsum((rng.exponential(size=5000) ** 6 * 100).astype(int))
    targets = np.append(rng.integers(cumulative[-1], size=5000), cumulative[:-1] - 1).clip(0)
    found = backend_of(np.zeros(1)).tuned.search(cumulative, targets)
    assert np.array_equal(found, np.searchsorted(cumulative, targets, "right"))


@pytest.mark.parametrize("estimator", ["auto", Backward(16), Genealogy(None)], ids=repr)
def test_the_state_of_a_stream_stops_growing(estimator):
    stream = smcvar.ParticleFilter(SCALAR, 50, estimator=estimator, ess_threshold=1, rng=0)
    sizes = []
    for t, y in enumerate(data(SCALAR, 600)):
        stream.step(y)
        if t in (99, 599):
            sizes.append(len(pickle.dumps(stream)))
    assert sizes[1] < sizes[0] + 100
