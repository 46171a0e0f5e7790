"""Discrete priors, against enumeration."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats
from support import Walk, host, op_by_op

import smcvar
from smcvar import log_density

Y = np.array([0.2, -1.1, 0.9, -0.4, 1.4, 0.3, 2.6, 1.2, 2.9, 1.8, 2.2, 0.7])
PRIORS, STARTS = {"start": stats.randint(1, 12), "jump": stats.norm(1, 2)}, np.arange(1, 12)


def shifted(start, jump):
    return Walk(
        sample_transition=lambda rng, t, x: rng.normal(x.shape),
        log_observation=lambda t, x, y: log_density.normal(y, 0.5 * x + jump * (t >= start)),
        log_transition=None,
    )


def enumerated():
    """The log evidence, and the probability of each start."""
    steps = 1.0 * (np.arange(12) >= STARTS[:, None])
    logs = [
        stats.multivariate_normal(x, 1.25 * np.eye(12) + 4 * np.outer(x, x)).logpdf(Y)
        for x in steps
    ]
    return special.logsumexp(logs) - np.log(11), special.softmax(logs)


@cache
def posterior():
    return smcvar.posterior(shifted, Y, PRIORS, tolerance=0.02, rng=0)


def test_a_change_point():
    found, (evidence, masses) = posterior(), enumerated()
    assert abs(found.log_evidence.value - evidence) < 4 * found.log_evidence.std_error
    assert abs(found.mean["start"].value - masses @ STARTS) < 4 * found.mean["start"].std_error
    draws = found.sample(20_000, rng=0)["start"]
    assert np.all(
        abs(np.bincount(draws, minlength=12)[1:] / 20_000 - masses)
        < 4 * np.sqrt(masses / found.ess) + 1e-4
    )
    quantiles = found.quantiles([0.05, 0.5, 0.95])["start"]
    low, high = quantiles.interval()
    wanted = STARTS[np.searchsorted(masses.cumsum(), [0.05, 0.5, 0.95])]
    assert np.all(
        (low <= wanted) & (wanted <= high) & (quantiles.value % 1 == 0) & quantiles.reliable
    )
    assert found.std["start"] == pytest.approx(
        np.sqrt(masses @ STARTS**2 - (masses @ STARTS) ** 2), rel=0.1
    )


def test_no_quantile_lies_between_two_values():
    found = posterior().quantiles(np.linspace(0.05, 0.95, 4001))["start"].value
    assert set(found) <= set(STARTS)


@op_by_op
def test_on_every_library(lib):
    def make_model(start):
        return shifted(start, 1.5)

    found = smcvar.posterior(
        make_model, lib.array(Y), {"start": PRIORS["start"]}, tolerance=0.1, rng=0
    )
    logs = stats.norm.logpdf(Y, 1.5 * (np.arange(12) >= STARTS[:, None]), 1.25**0.5).sum(axis=1)
    mean = found.mean["start"]
    assert abs(host(mean.value) - special.softmax(logs) @ STARTS) < 4 * host(mean.std_error)


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (stats.poisson(3), int),
        (stats.bernoulli(0.1), int),
        (stats.binom([4, 6], 0.5), np.ndarray),
        (stats.rv_discrete(values=([0.5, 2.5], [0.7, 0.3])), float),
        (getattr(stats, "Binomial", lambda n, p: stats.binom(n, p))(n=5, p=0.3), int),
    ],
)
def test_the_model_gets_whole_numbers(law, kind):
    def make_model(k):
        assert type(k) is kind
        assert kind is not np.ndarray or k.dtype.kind == "i"
        first = np.ravel(k)[0]
        return Walk(log_observation=lambda t, x, y: log_density.normal(y, first + 0 * x))

    found = smcvar.posterior(make_model, [2.0], {"k": law}, n_particles=2, tolerance=0.1, rng=0)
    values = np.arange(0, 30, 0.5 if kind is float else 1)
    masses = np.array([np.ravel(law.pmf(x))[0] for x in values])
    evidence = np.log(masses @ stats.norm.pdf(2, values))
    assert abs(found.log_evidence.value - evidence) < 4 * found.log_evidence.std_error


def test_a_value_that_is_all_but_certain():
    y = np.where(np.arange(12) >= 7, 9.0, 0.0)
    found = smcvar.posterior(
        lambda start: shifted(start, 9.0), y, {"start": PRIORS["start"]}, start={"start": 3}, rng=0
    )
    assert found.converged
    assert found.mean["start"].value == pytest.approx(7)
    assert found.quantiles(0.5)["start"].reliable


def test_the_picture_and_arviz():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax, masses = smcvar.plot.posterior(posterior())[0][0], enumerated()[1]
    bars = {round(x.get_x() + x.get_width() / 2): x.get_height() for x in ax.patches}
    assert np.allclose([bars.get(x, 0) for x in STARTS], masses, atol=0.04)
    assert np.allclose(ax.lines[0].get_ydata(), 1 / 11)
    pyplot.close()
    pytest.importorskip("xarray")
    assert posterior().to_arviz()["posterior"]["start"].dtype.kind == "i"
