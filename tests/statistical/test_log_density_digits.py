"""Each log-density agrees with SciPy's over its whole range, in float64 and in float32."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from smcvar import log_density


def powers(low, high):
    return st.floats(low, high).map(lambda x: 10.0**x)


SCALE, SHAPE, PLACE = powers(-8, 8), powers(-3, 6), st.floats(-1e6, 1e6)
TRIALS, CHANCE = powers(-1, 6).map(round), st.floats(-16, 16).map(special.expit)
LAWS = {
    "normal": (stats.norm, PLACE, SCALE),
    "lognormal": (
        lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
        *(st.floats(-15, 15), powers(-2, 0.5)),
    ),
    "student_t": (stats.t, powers(-2, 6), PLACE, SCALE),
    "gamma": (lambda shape, scale: stats.gamma(shape, scale=scale), SHAPE, SCALE),
    "beta": (stats.beta, SHAPE, SHAPE),
    "poisson": (stats.poisson, powers(-8, 6)),
    "binomial": (stats.binom, TRIALS, CHANCE),
    "negative_binomial": (
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
        *(powers(-1, 6), powers(-3, 5)),
    ),
    "beta_binomial": (stats.betabinom, TRIALS, SHAPE, SHAPE),
}


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_digits(name, data):
    """The observations are the law's own draws, and points far out in its tails."""
    make_law, *ranges = LAWS[name]
    parameters = np.array([data.draw(x) for x in ranges], np.float32).astype(float)
    law = make_law(
        *(int(x) if own is TRIALS else x for x, own in zip(parameters, ranges, strict=True))
    )
    with np.errstate(all="ignore"):
        y = law.rvs(4, random_state=0) * np.array([[1], [0.7], [1.6], [0.01], [30]])
        is_count = hasattr(law, "logpmf")
        y = (np.round(y).clip(0, 1e6) if is_count else y).astype(np.float32).astype(float)
        y = y[(y == 0) | ((abs(y) > 1e-25) & (abs(y) < 1e9))]
        wanted = law.logpmf(y) if is_count else law.logpdf(y)
    # SciPy subtracts terms as large as k log k, and so is itself off by their rounding.
    largest = max(2, *parameters[[x in (SHAPE, TRIALS) for x in ranges]], *y * is_count)
    largest = max(largest, parameters[-1]) if name == "negative_binomial" else largest
    for dtype, tolerance in ("float64", 1e-9), ("float32", 1e-3):
        found = getattr(log_density, name)(y.astype(dtype), *parameters.astype(dtype))
        assert found.dtype == dtype
        slack = 1e-15 * largest * np.log(largest)
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=max(tolerance, slack))


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 8), st.integers(0, 1000), SCALE, st.floats(-1e3, 1e3))
def test_digits_of_the_multivariate_normal(d, seed, scale, place):
    rng = np.random.default_rng(seed)
    root = scale * rng.normal(size=(d, d + 3))
    y, mean = scale * place + 3 * rng.normal(size=(2, d + 3)) @ root.T
    arguments = [np.float32(x).astype(float) for x in (y, mean, root @ root.T)]
    for dtype, tolerance in ("float64", 1e-9), ("float32", 1e-3):
        found = log_density.multivariate_normal(*(x.astype(dtype) for x in arguments))
        assert found == pytest.approx(
            stats.multivariate_normal.logpdf(*arguments), tolerance, tolerance
        )
