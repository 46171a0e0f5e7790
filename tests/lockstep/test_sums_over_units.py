"""The variance of a panel's log-likelihood, and its degrees of freedom, are those of a sum."""

import numpy as np
import pytest
from scipy import stats

import smcvar
from smcvar import Panel
from smcvar._likelihoods import plan
from smcvar.models import LinearGaussian

Y = np.array([0.3, 1.1, 1.8])


def repeated(units, times, n=400):
    points = [{"transition_matrix": 0.7}] * times
    return smcvar.log_likelihood(LinearGaussian, Panel([Y] * units), points, n, rng=0)


def test_the_chunks_of_a_panel_are_independent(monkeypatch):
    monkeypatch.setattr(plan, "_CPU_PARTICLES", 400)  # a chunk for each unit
    found = repeated(6, 60)
    ratio = np.var(found.value, ddof=1) / np.mean(found.std_error**2)
    assert 1e-3 < stats.chi2(59).cdf(59 * ratio) < 1 - 1e-3


def test_the_degrees_of_freedom_of_like_units_add_up():
    one, many = (np.median(repeated(units, 30).degrees_of_freedom) for units in (1, 8))
    assert many == pytest.approx(8 * one, rel=0.25)
