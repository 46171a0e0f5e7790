"""Draws whose parameters are invalid, tiny or huge."""

import math

import numpy as np
import pytest
from scipy import stats
from support import Walk, host, near

import smcvar
from smcvar._backend._numpy import NumpyDraws

N, INF, NAN = 20_000, math.inf, math.nan
INVALID = [np.log([0.7, 0.2, 0.1]), [0.7, 0.5, -0.2], [0.5, NAN, 0.5], [0, 0, 0], [1, INF, 1]]


def generator(lib, dtype="float64"):
    return smcvar.Random(0, like=lib.array([0], dtype))


@pytest.mark.parametrize("weights", INVALID)
def test_invalid_weights_are_refused(lib, weights):
    rng = generator(lib)
    for given in weights, [[1, 2, 3], weights]:
        with pytest.raises(ValueError, match=r"^rng.categorical got the weights") as caught:
            rng.categorical(lib.array(np.array(given, float)))
        assert str(np.array(weights, float)) in str(caught.value)
    assert np.array_equal(host(rng.uniform(3)), host(generator(lib).uniform(3)))


def test_a_weight_that_was_rounded_below_zero(lib):
    weights = [0.9, 0.1, 1 - 0.9 - 0.1]
    assert weights[2] < 0
    near(host(generator(lib).categorical([weights], N)), 0.1)


def spoiled(law, at=2.0):
    """A walk whose draw has a negative parameter at step 2, by default."""

    def move(rng, t, x):
        k = 0 * x + 2 * (t - at) ** 2 - 0.2
        if law == "categorical":
            return x + rng._backend.cast(rng.categorical(rng.xp.stack([k, 0 * x + 1], axis=-1)))
        return x + getattr(rng, law)(*[k, 1.0][: 1 + (law == "beta")]) / 100

    return Walk(sample_transition=move)


@pytest.mark.parametrize("law", ["gamma", "categorical"])
def test_a_run_names_the_step(lib, law):
    y = lib.array([0.0] * 4)
    with pytest.raises(ValueError, match="At step 2, "):
        smcvar.particle_filter(spoiled(law), y, 50, estimator=None, rng=0)


@pytest.mark.parametrize("law", ["beta", "categorical"])
def test_only_its_own_filter_is_spoiled(lib, law):
    y, points = lib.array([0.0] * 4), [{"at": at} for at in (-1.0, -2.0, 2.0, -3.0, -4.0)]
    with pytest.warns(Warning) as caught:  # noqa: PT030
        found = smcvar.log_likelihood(lambda at: spoiled(law, at), y, points, 200, rng=0)
    assert any("At step 2, " in str(x.message) for x in caught)
    assert np.isnan(host(found.value)).tolist() == [False, False, True, False, False]


def test_rows_that_are_called_in_turn_spoil_no_other():
    def make_model(at):
        return spoiled("categorical", float(at))

    with pytest.warns(Warning, match="At step 2, .*categorical"):
        found = smcvar.log_likelihood(make_model, [0.0] * 4, [{"at": 2}, {"at": -1}], 200, rng=0)
    assert np.isnan(found.value).tolist() == [True, False]


def test_simulate_names_the_step(lib):
    model = Walk(sample_observation=spoiled("categorical").sample_transition)
    with pytest.raises(ValueError, match=r"At step 2, rng\.categorical"):
        smcvar.simulate(model, 4, like=lib.array([0.0]))


def test_a_particle_without_weight_may_have_invalid_weights():
    model = Walk(
        sample_transition=lambda rng, t, x: x + rng.categorical(np.stack([x, x * x], axis=-1)),
        log_observation=lambda t, x, y: np.where(x > 0, 0.0, -INF),
    )
    found = smcvar.particle_filter(model, [0, 0], 4000, ess_threshold=0, estimator=None, rng=0)
    assert found.log_likelihood.value[-1] == pytest.approx(math.log(0.5), abs=4 / 4000**0.5)


def test_categorical_inside_the_models_own_jax_loop():
    jax = pytest.importorskip("jax")

    def move(rng, t, x):
        return jax.lax.fori_loop(0, 1, lambda i, x: x + rng.categorical([0, 1], x.shape), x)

    model = Walk(sample_transition=move, sample_observation=lambda rng, t, x: x)
    near(np.diff(smcvar.simulate(model, 3, rng=jax.random.key(0))[0]), 1, 1e-6)


def test_shapes_at_the_edges(lib):
    rng = generator(lib)
    np.testing.assert_equal(host(rng.gamma([-0.2, NAN, -INF, 0, -0.0])), [NAN, NAN, NAN, 0, 0])
    np.testing.assert_equal(
        host(rng.gamma([-1, 1, 1, 1, 0], [1, -1, NAN, 0, 1.0])), [NAN] * 3 + [0, 0]
    )
    found = rng.beta([-0.2, 1e-9, 0, 0, 1e-9], [1e-9, NAN, 0, 1e-9, 0])
    np.testing.assert_equal(host(found), [NAN, NAN, NAN, 0, 1])
    assert np.isnan(host(rng.student_t([-1, -0.2, 0, NAN, -INF]))).all()
    near(host(rng.student_t(INF, N)) ** 2, 1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_beta_with_small_shapes(lib, dtype):
    a, b = np.array([[0.002, 0.018], [1e-3, 1e-3], [1e-6, 3e-6], [0.02, 0.01], [0.01, 2]]).T
    draws = host(generator(lib, dtype).beta(a, b, (N, 5))).astype(float)
    near(draws, a / (a + b))
    for x in 1e-30, 1e-10, 0.5, 0.999:
        near(draws < x, stats.beta(a, b).cdf(x), 1e-4)
    assert len(np.unique(draws[:, 3][draws[:, 3] < 1e-30])) > 100


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("trials", [[2e7, 6.7e7, 1e8, 10], [1.4e9, 8e9, 1e15, 1e20]])
def test_rare_outcomes_of_very_many_trials(lib, dtype, trials):
    n, means = np.array(trials), np.array([140, 20, 5e5, 3])
    draws = host(generator(lib, dtype).binomial(n, means / n, (N, 4))).astype(float)
    assert np.array_equal(draws, draws.round())
    near(draws, means)
    near((draws - means) ** 2, means * (1 - means / n))


def test_huge_counts(lib):
    rng, n = generator(lib), np.array([5e9, 1e13, 1e16, 1e19, 1e25, 7])
    p = np.array([0.5, 1 - 2.0**-40, 0.3, 0.9, 0.5, 0.9])
    poisson, binomial = host(rng.poisson(n, (N, 6))), host(rng.binomial(n, p, (N, 6)))
    for z in (poisson - n) / n**0.5, (binomial - n * p) / (n * p * (1 - p)) ** 0.5:
        near(z, 0)
        near(z**2, 1)
    assert host(generator(lib, "float32").poisson(1e30)) == pytest.approx(1e30, rel=1e-6)


def test_the_corrected_normal_law_is_close_even_at_a_mean_of_ten(monkeypatch):
    monkeypatch.setattr(NumpyDraws, "largest", 8.0)
    rng, k = smcvar.Random(0), np.arange(4, 18)
    laws = (
        (rng.poisson(10, 400_000), stats.poisson(10)),
        (40 - rng.binomial(40, 0.75, 400_000), stats.binom(40, 0.25)),
    )
    for draws, law in laws:
        near(draws[:, None] <= k, law.cdf(k), 1e-3)
        near((draws - 10) ** 2, law.var(), 0.04)


def test_ordinary_parameters_take_no_spare_draws(lib):
    """So a seed gives what the library's own samplers give, in this draw and in the next."""
    ours, plain = generator(lib), generator(lib)._draws
    a, b, p = lib.array([2.0] * 9), lib.array([30.0] * 9), lib.array([0.3] * 9)
    first, second = plain.gamma(a), plain.gamma(b)
    wanted = [first / (first + second), getattr(plain, "own_poisson", plain.poisson)(b)]
    wanted += [getattr(plain, "own_binomial", plain.binomial)(b, p), plain.normal((9,))]
    found = ours.beta(a, b), ours.poisson(b), ours.binomial(b, p), ours.normal(9)
    np.testing.assert_equal(list(map(host, found)), list(map(host, wanted)))
