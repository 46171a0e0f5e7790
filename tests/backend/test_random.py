"""The draws that models are given."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
from support import Walk, host, near, same_place

import smcvar
from smcvar._backend import backend_of
from smcvar._filtering.resampling import SCHEMES

N = 20_000


@pytest.mark.parametrize(
    ("name", "parameters", "mean", "variance"),
    [
        ("normal", (), 0, 1),
        ("uniform", (), 0.5, 1 / 12),
        ("exponential", (), 1, 1),
        ("gamma", (2.5,), 2.5, 2.5),
        ("beta", (2, 3), 0.4, 0.04),
        ("student_t", (10,), 0, 1.25),
        ("poisson", (3.5,), 3.5, 3.5),
        ("binomial", (10, 0.3), 3, 2.1),
        ("categorical", ([2, 0, 6],), 1.5, 0.75),
    ],
)
def test_moments(lib, name, parameters, mean, variance):
    like = lib.array([0], "float32")
    draws = getattr(smcvar.Random(0, like=like), name)(*parameters, N)
    assert name == "categorical" or same_place(draws, like)
    draws = host(draws).astype(float)
    near(draws, mean)
    near((draws - mean) ** 2, variance)


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("normal", (), {}),
        ("normal", (3, 2), {}),
        ("normal", (), {"loc": 3, "scale": 2}),
        ("uniform", (-1, 5), {}),
        ("exponential", (3,), {}),
        ("gamma", (2, 3), {}),
        ("gamma", (), {"shape": 2, "scale": 3}),
        ("poisson", (), {"lam": 4}),
        ("binomial", (), {"n": 10, "p": 0.3}),
    ],
)
def test_draws_as_numpy_users_type_them(lib, name, arguments, options):
    ours, numpys = smcvar.Random(0, like=lib.array([0.0])), np.random.default_rng(0)
    found = host(getattr(ours, name)(*arguments, size=N, **options))
    wanted = getattr(numpys, name)(*arguments, size=N, **options)
    near(found - wanted, 0)
    near(found**2 - wanted**2, 0)


def test_trials_that_are_not_whole(lib):
    like = lib.array([0.0])
    counts = lib.array([3.7, 3, 0.5, -1e-9, -1, math.inf, math.nan])
    can_look = backend_of(like).on_host
    with pytest.warns(UserWarning, match="Round the count") if can_look else nullcontext():
        draws = host(smcvar.Random(0, like=like).binomial(counts, 0.6, (N, 7)))
    near(draws[:, :2, None] == np.arange(4), np.array([0.064, 0.288, 0.432, 0.216]))
    assert np.all(draws[:, 2:4] == 0)
    assert np.all(np.isnan(draws[:, 4:]))


@pytest.mark.parametrize(
    ("name", "before", "parameter"),
    [
        ("normal", (), "loc"),
        ("uniform", (), "low"),
        ("exponential", (), "scale"),
        ("gamma", (2.0,), "scale"),
    ],
)
def test_a_whole_float_is_a_shape_with_a_warning(lib, name, before, parameter):
    def draw(*arguments, **options):
        rng = smcvar.Random(0, like=lib.array([0.0]))
        return host(getattr(rng, name)(*before, *arguments, **options))

    with pytest.warns(UserWarning, match=f"rng.{name} .* {parameter}=3.0 or size=3") as caught:
        assert np.array_equal(draw(3.0), draw(3))
    assert [warning.filename for warning in caught] == [__file__]
    assert draw(3.01).shape == draw(**{parameter: 3.0}).shape == ()


def test_seeds_that_differ_above_32_bits(lib):
    seeds = [1, 1 + 2**32, 1 + 2**63]
    assert len({float(smcvar.Random(seed, like=lib.array([0.0])).normal()) for seed in seeds}) == 3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased(lib, scheme):
    weights, like = np.array([0.31, 0.0, 0.07, 0.5, 0.12, 0.0]), lib.array([0.0])
    rng, there = smcvar.Random(0, like=like), lib.array(weights)
    scheme, backend = SCHEMES[scheme], backend_of(like)
    draws = [host(scheme.ancestors(backend, there, scheme.uniforms(rng, 6))) for _ in range(300)]
    assert np.all(np.diff(draws) >= 0)
    near([np.bincount(ancestors, minlength=6) for ancestors in draws], 6 * weights)


def test_log_gamma(lib):
    x = [0.1, 1.0, 4.5, 300.0]
    found = host(backend_of(lib.array(x)).tuned.log_gamma(lib.array(x)))
    np.testing.assert_allclose(found, [math.lgamma(one) for one in x], atol=1e-11)


def test_numpys_generator_spawns_at_every_step():
    def sample_transition(rng, t, x_prev):
        return rng.native.spawn(1)[0].normal(size=x_prev.shape)

    model = Walk(sample_transition=sample_transition, sample_observation=lambda rng, t, x: x)
    states = smcvar.simulate(model, 300, rng=0)[0]
    assert len(np.unique(states)) == 300
    near(states**2, 1)
