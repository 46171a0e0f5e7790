"""The correction for leverage, the degrees of freedom, and Student's intervals."""

import numpy as np
import pytest
from scipy import stats
from support import SCALAR, close, feed, host, op_by_op, recorded, tiny

import smcvar
from smcvar import Backward, Genealogy, Sweep, TermByTerm

pytestmark = tiny


@pytest.mark.parametrize("estimator", [Sweep(), Genealogy(), Backward()], ids=repr)
@op_by_op
def test_the_first_step_has_the_robust_variance(lib, estimator):
    x, w = np.linspace(-1, 3, 30), np.exp(np.linspace(0, 8, 30) ** 2 / 2.5)
    w /= w.sum()
    assert w.max() > 0.7
    tracker = smcvar.Tracker(estimator, log_transition=SCALAR.log_transition)
    tracker.update(lib.array(x), lib.array(np.log(w)))
    terms = (w * (x - w @ x)) ** 2 / (1 - np.minimum(w, 0.7))
    close(tracker.estimate().std_error ** 2, terms.sum())
    close(tracker.estimate().degrees_of_freedom, 1.5 * terms.sum() ** 2 / (terms @ terms))


@pytest.mark.parametrize(
    "estimator",
    [Genealogy(2), Genealogy(None), Backward(None, False), TermByTerm(rank=None)],
    ids=repr,
)
def test_published_estimators_have_normal_intervals(estimator):
    tracker = smcvar.Tracker(estimator, log_transition=SCALAR.log_transition)
    found = feed(tracker, recorded(SCALAR, 50, 3)).estimate()
    assert found.degrees_of_freedom == np.inf
    close(found.interval()[1], found.value + stats.norm.ppf(0.975) * found.std_error)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_the_interval_is_students(lib, level):
    degrees = np.array([1, 1.5, 2.7, 10, 300, 1e7, np.inf])
    ones = lib.array(np.ones(7))
    estimate = smcvar.Estimate(ones, 2 * ones, ones, ones > 0, lib.array(degrees))
    close((host(estimate.interval(level)[1]) - 1) / 2, stats.t.ppf((1 + level) / 2, degrees), 1e-6)
