"""Each flag, in a run where it is the first cause, so that the warning must name it."""

import numpy as np
import pytest
from support import SCALAR, data, tiny

import smcvar
from smcvar import Backward, Genealogy, ReliabilityWarning, TermByTerm
from smcvar.models import LinearGaussian

STATIC = LinearGaussian(1.0, 1e-8, 1.0, 100.0)
NARROW = LinearGaussian(1.0, 0.01**2, 1.0, 25.0)
CASES = {
    "too few effective particles": (SCALAR, [0, 40], 200, {}),
    "failed its interpolation check": (NARROW, [0, 0], 200, {"estimator": Backward(8)}),
    "lag reached its cap": (STATIC, [0] * 6, 2000, {"estimator": Genealogy(2)}),
    "collapsed to a few ancestors": (SCALAR, data(SCALAR, 12), 150, {"estimator": Genealogy(None)}),
    "no more precise than": (STATIC, [None] * 60, 60, {"estimator": Genealogy(99)}),
    "mostly noise": (STATIC, data(STATIC, 60), 300, {}),
    "published estimator drifts": (
        SCALAR,
        data(SCALAR, 80),
        200,
        {"estimator": Backward(24, False)},
    ),
    "is not finite": (SCALAR, [0], 200, {"function": lambda x: x / 0.0}),
    "downward bias": (LinearGaussian(0.0), [2.5] * 500, 300, {}),
}


@pytest.mark.parametrize("words", CASES)
def test_the_warning_names_the_cause(words):
    model, y, n, options = CASES[words]
    with pytest.warns(ReliabilityWarning, match=words):
        result = smcvar.particle_filter(model, y, n, ess_threshold=1, rng=0, **options)
    assert not np.all(result.filtered.reliable & result.log_likelihood.reliable)


def test_a_negative_variance():
    options = {"estimator": TermByTerm("genealogy"), "ess_threshold": 1, "rng": 0}
    with pytest.warns(ReliabilityWarning):
        found = smcvar.particle_filter(SCALAR, [None] * 60, 40, **options).log_likelihood
    negative = found.asymptotic_variance < 0
    assert negative.any()
    assert not found.reliable[negative].any()


@tiny
def test_a_lag_that_was_cut_short_is_distrusted_for_as_many_generations_again():
    n, cap, rng = 40_000, 3, np.random.default_rng(0)
    tracker, x, reliable = smcvar.Tracker(Genealogy(cap)), rng.normal(size=n), []
    tracker.update(x, np.zeros(n))
    for t in range(1, 11):  # the state is static up to step 5, and then has no memory at all
        ancestors = np.sort(rng.integers(n, size=n))
        x = x[ancestors] if t <= 5 else rng.normal(size=n)
        tracker.update(x, np.zeros(n), ancestors)
        reliable.append(bool(tracker.estimate().reliable))
    assert reliable == [not cap < t <= 5 + cap for t in range(1, 11)]
