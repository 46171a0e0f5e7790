"""Inputs that must give the result of the clean input."""

import math

import numpy as np
import pytest
from support import (
    SCALAR,
    WALK,
    Walk,
    close,
    data,
    feed,
    host,
    op_by_op,
    recorded,
    same_estimate,
    same_place,
    tiny,
    within_bars,
)

import smcvar
from smcvar import Additive, Backward, Genealogy, Paris, Sweep, TermByTerm, exact
from smcvar._backend import backend_of
from smcvar._filtering.resampling import SCHEMES
from smcvar.models import LinearGaussian, PoissonAutoregression

pytestmark = tiny
N = 200
ESTIMATORS = [
    Sweep(),
    Backward(),
    Backward(None),
    Paris(sampler="direct"),
    TermByTerm(),
    Genealogy(),
]


def filtered(model, y, **options):
    return smcvar.particle_filter(model, y, N, rng=0, **options).filtered


def test_a_column_and_integer_counts(lib):
    model = PoissonAutoregression()
    y = data(model)
    integers = lib.array(y, "int32")
    default = backend_of(integers).asarray(lib.array(y))
    same_estimate(filtered(model, integers), filtered(model, default))
    same_estimate(filtered(model, default[:, None]), filtered(model, default), 1e-5)


def test_half_precision_is_computed_in_float32(lib):
    if lib.name == "strict":
        pytest.skip("the standard has no half precision")
    y = data(SCALAR).astype("float16")
    found = filtered(SCALAR, lib.array(y))
    same_estimate(found, filtered(SCALAR, lib.array(y, "float32")))
    assert found.value.dtype == lib.xp.float32


def test_a_list_of_arrays_with_a_gap(lib):
    y = data(SCALAR)
    y[3] = np.nan
    rows = [None if t == 3 else lib.array(one) for t, one in enumerate(y)]
    same_estimate(filtered(SCALAR, rows), filtered(SCALAR, lib.array(y)))


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1.0), (0.0, 1e-6)])
@pytest.mark.parametrize("run", ["filter", "smooth"])
def test_far_and_tiny_states(lib, shift, scale, run):
    def result(shift, scale):
        variance = scale**2
        model = LinearGaussian(1.0, variance, 1.0, 2 * variance, shift, variance)
        y = lib.array(shift + scale * data(WALK))
        if run == "smooth":
            return smcvar.smooth(model, y, N, rng=0)
        return filtered(model, y, estimator=Backward())

    moved, clean = result(shift, scale), result(0.0, 1.0)
    close((moved.value - shift) / scale, clean.value, 1e-6)
    close(moved.std_error / scale, clean.std_error, 1e-6)


@op_by_op
@pytest.mark.parametrize("shift", [1e5, -1e5])
def test_shifted_log_weights(lib, shift):
    def run(shift):
        model = Walk(log_observation=lambda t, x, y: shift - (x - y) ** 2)
        return smcvar.particle_filter(
            model, lib.array(data(WALK, 4)), N, rng=np.random.default_rng(0)
        )

    moved, clean = run(shift), run(0.0)
    same_estimate(moved.filtered, clean.filtered, 1e-8)
    close(
        host(moved.log_likelihood.value) - shift * np.arange(1, 5), clean.log_likelihood.value, 1e-8
    )


def test_a_wild_observation_is_finite_and_flagged(lib):
    y = data(SCALAR)
    y[5] = 70
    with pytest.warns(
        smcvar.ReliabilityWarning, match="first at step 5: too few effective"
    ) as seen:
        result = smcvar.particle_filter(SCALAR, lib.array(y), N, rng=0)
    assert [warning.filename for warning in seen] == [__file__]
    assert np.isfinite(host(result.filtered.value)).all()
    assert np.isfinite(host(result.log_likelihood.std_error)).all()
    assert host(result.filtered.reliable)[:6].tolist() == [True] * 5 + [False]
    assert not host(result.log_likelihood.reliable)[5:].any()


@op_by_op
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_particles_without_weight_spoil_nothing(lib, estimator):
    steps = recorded(SCALAR, N, 4)

    def run(junk):
        tracker = smcvar.Tracker(estimator, log_transition=SCALAR.log_transition, rng=0)
        for step, later in zip(steps, [*steps[1:], None], strict=True):
            unused = np.setdiff1d(np.arange(N), [] if later is None else later.ancestors)[-20:]
            x, log_weights = step.x.copy(), np.log(step.weights)
            log_weights[unused] = -np.inf
            x[unused] = x[log_weights.argmax()] if junk is None else junk
            ancestors = None if step.ancestors is None else lib.array(step.ancestors)
            tracker.update(lib.array(x), lib.array(log_weights), ancestors)
        return tracker.estimate(lib.array(x))

    clean = run(None)
    assert np.isfinite(host(clean.asymptotic_variance))
    same_estimate(run(np.nan), clean)


@op_by_op
def test_a_function_that_is_undefined_where_the_weight_is_zero(lib):
    xp = lib.xp
    model = Walk(log_observation=lambda t, x, y: xp.where(x > 0, -x, -math.inf))
    y, grid = lib.array(np.zeros(8)), np.linspace(-6, 8, 700) + 0.0099
    reference = Walk(
        log_observation=lambda t, x, y: np.where(x > 0, -x, -np.inf),
        log_initial=lambda x: -(x**2) / 2,
    )
    options = {"function": lambda x: np.sqrt(abs(x)), "grid": grid}
    truths = [f(reference, np.zeros(8), **options).value for f in (exact.filtered, exact.smoothed)]
    within_bars(filtered(model, y, function=xp.sqrt), truths[0])
    within_bars(smcvar.smooth(model, y, N, function=xp.sqrt, rng=0), truths[1])
    total = Additive(lambda t, x_prev, x: xp.sqrt(x_prev), lambda x: 0 * x)
    found = smcvar.smooth_online(model, y, N, total, rng=0)
    assert abs(host(found.value)[-1] - truths[1][:-1].sum()) < 5 * host(found.std_error)[-1]


@op_by_op
@pytest.mark.parametrize(("length", "n", "d"), [(1, 2, 1), (3, 3, 3)])
def test_small_and_coinciding_shapes(lib, length, n, d):
    model = LinearGaussian(0.5 * np.eye(d))
    y = lib.array(data(model, length))
    runs = [
        smcvar.particle_filter(model, y, n, ess_threshold=1, rng=0).filtered,
        smcvar.smooth(model, y, n, ess_threshold=1, rng=0),
        smcvar.smooth_online(model, y, n, smcvar.Marginal(length - 1), ess_threshold=1, rng=0),
    ]
    for estimate in runs:
        assert estimate.value.shape == estimate.std_error.shape == (length, d)
        close(host(estimate.value)[-1], host(runs[0].value)[-1])


def test_a_column_state_takes_the_low_rank_kernel(lib):
    y, column = lib.array(data(WALK)), LinearGaussian([[0.8]])
    found, flat = (smcvar.smooth(model, y, N, rank=24, rng=0) for model in (column, WALK))
    close(found.std_error[:, 0], flat.std_error)


@pytest.mark.op_by_op
def test_a_cloud_without_width(lib):
    tracker = smcvar.Tracker(Backward(), log_transition=SCALAR.log_transition)
    x, zeros = lib.array(np.ones(N)), lib.array(np.zeros(N))
    tracker.update(x, zeros)
    tracker.update(x, zeros, lib.array(np.arange(N) // 2))
    h = np.arange(N) % 2.0
    close(tracker.estimate(lib.array(h)).asymptotic_variance, h.var(ddof=1), 1e-9)


@pytest.mark.op_by_op  # and nothing can overwrite an array of JAX
def test_a_loop_that_overwrites_its_arrays(lib):
    steps = recorded(SCALAR, N, 4)
    clean = feed(smcvar.Tracker(log_transition=SCALAR.log_transition, rng=0), steps, lib)
    tracker = smcvar.Tracker(log_transition=SCALAR.log_transition, rng=0)
    for t, step in enumerate(steps):
        x, log_weights = lib.array(step.x), lib.array(np.log(step.weights) + 1e3 * t)
        ancestors = None if t == 0 else step.ancestors.tolist()
        if t == 2:
            ancestors = lib.array(ancestors, "int32")
        tracker.update(x, log_weights, ancestors)
        early = tracker.estimate()
        tracker.estimate(target="predictor")
        if lib.name != "jax":
            for array in (x, log_weights, early.value, *([ancestors] if t == 2 else [])):
                array[...] = 0
    same_estimate(tracker.estimate(), clean.estimate())
    close(tracker.log_likelihood_variance(), clean.log_likelihood_variance())
    assert same_place(tracker.log_likelihood_variance(), x)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("uniform", [0.0, 1.0])
def test_extreme_uniforms_on_a_million_float32_weights(lib, scheme, uniform):
    n = 10**6
    weights = np.full(n, 1 / (n - 2))
    weights[[0, -1]] = 0
    weights = lib.array(weights, "float32")
    uniforms = lib.array(np.full(() if scheme == "systematic" else n, uniform), "float32")
    ancestors = host(SCHEMES[scheme].ancestors(backend_of(weights), weights, uniforms))
    assert 1 <= ancestors.min() <= ancestors.max() <= n - 2
    if scheme in ("systematic", "stratified"):
        assert np.bincount(ancestors).max() <= 2
