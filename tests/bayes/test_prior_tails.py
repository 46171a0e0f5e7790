"""Priors that are heavy-tailed, very vague, or in conflict with the data."""

import math

import numpy as np
import pytest
from scipy import special, stats
from support import Walk, host

import smcvar
from smcvar import ReliabilityWarning
from smcvar._bayes.priors import Priors

Y = np.random.default_rng(1).normal(size=6)


class Normal(Walk):
    """The observations ignore the state, so each likelihood is exact."""

    log_transition = None

    def __init__(self, mean=0.0, variance=1.0, **idle):
        self.mean, self.sd = mean, variance**0.5

    def log_observation(self, t, x, y):
        return smcvar.log_density.normal(y, self.mean + 0 * x, self.sd)


def is_right(estimate, truth):
    error = host(estimate.value) - truth
    return np.all(host(estimate.reliable) & (abs(error) < 4 * host(estimate.std_error)))


def test_each_mean_that_does_not_exist_is_flagged_and_its_quantiles_are_not(lib):
    priors = {"mean": stats.cauchy(), "a": stats.levy(), "b": stats.t([1, 10])}
    with pytest.warns(ReliabilityWarning, match=r"mean of 'a', 'b\[0\]' is unreliable.*quantile"):
        found = smcvar.posterior(Normal, lib.array(Y), priors, rng=0)
    assert found.converged
    assert found.n_runs < 5000
    assert found.mean["mean"].reliable
    assert not found.mean["a"].reliable
    assert host(found.mean["b"].reliable).tolist() == [False, True]
    assert is_right(found.quantiles([0.1, 0.5, 0.9])["a"], stats.levy.ppf([0.1, 0.5, 0.9]))
    assert "the mean and std of 'a', 'b[0]'" in repr(found)


@pytest.mark.parametrize("seed", range(3))
def test_skewed_posteriors_and_a_small_distant_mode_are_not_flagged(seed):
    priors = {"root": stats.norm(2.5, 2), "a": stats.lognorm(1), "b": stats.gamma(0.1)}
    found = smcvar.posterior(lambda root, a, b: Normal(root**2), Y[:2] + 9, priors, rng=seed)
    assert all(found.mean.reliable.values())


@pytest.mark.parametrize(
    ("name", "prior", "y", "grid"),
    [
        ("variance", stats.expon(), 600 * Y, np.arange(1.0, 3000)),
        ("mean", stats.norm(), Y - 1200, np.arange(-1200, 0, 0.05)),
        ("mean", stats.gamma(900), Y - 100, np.arange(0.01, 100, 0.01)),
    ],
)
def test_a_posterior_beyond_the_last_quantile_of_its_prior(name, prior, y, grid):
    priors = {name: prior, "idle": stats.uniform(0, 1)}
    with pytest.warns(ReliabilityWarning, match=f"conflict: the posterior of '{name}' lies"):
        found = smcvar.posterior(Normal, y, priors, max_runs=9000, rng=0)
    model = Normal(**{name: grid})
    logs = stats.norm.logpdf(y[:, None], model.mean, model.sd).sum(0) + prior.logpdf(grid)
    assert min(prior.cdf(mean := special.softmax(logs) @ grid), prior.sf(mean)) < 1e-310
    assert is_right(found.mean[name], mean)
    assert is_right(found.log_evidence, special.logsumexp(logs) + math.log(grid[1] - grid[0]))


def test_a_posterior_beyond_the_last_density_of_its_prior_has_not_converged():
    class Exponential(stats.rv_continuous):
        _pdf = _sf = staticmethod(lambda x: np.exp(-x))
        _cdf = staticmethod(lambda x: -np.expm1(-x))
        _ppf = staticmethod(lambda p: -np.log1p(-p))

    priors, start = {"variance": Exponential(a=0)()}, {"variance": 700.0}
    with (
        pytest.warns(ReliabilityWarning, match="conflict"),
        pytest.warns(ReliabilityWarning, match="further out than the prior of 'variance'"),
    ):
        assert not smcvar.posterior(Normal, 600 * Y, priors, start=start, rng=0).converged


def test_coordinates_undo_values_however_far_out():
    priors, z = Priors({"a": stats.norm(), "b": stats.t(50)}), np.linspace([-90, -90], 90, 61)
    np.testing.assert_allclose(priors.coordinates(priors.values(z)), z, atol=1e-8)
    assert Priors({"a": stats.gamma(900)}).coordinates(np.array([[-1.0]])) == -math.inf


@pytest.mark.parametrize(
    ("shape", "law", "power"),
    [(0.001, "gamma", -1), (0.001, "invgamma", 1), (0.01, "invgamma", 1), (1e-5, "invgamma", 1)],
)
def test_the_usual_vague_priors_give_the_conjugate_posterior(shape, law, power):
    y, family = np.tile(Y, 3), getattr(stats, law)
    prior = family(shape, scale=shape**power)
    found = smcvar.posterior(lambda a: Normal(variance=a**power), y, {"a": prior}, rng=0)
    exact = family(shape + len(y) / 2, scale=(shape + y @ y / 2) ** power)
    assert is_right(found.mean["a"], exact.mean())
    assert found.std["a"] == pytest.approx(exact.std(), rel=0.2)
    assert is_right(
        found.log_evidence, stats.norm.logpdf(y).sum() + prior.logpdf(1) - exact.logpdf(1)
    )


def test_a_beta_prior_with_nearly_all_of_its_mass_at_its_ends():
    def make_model(p):
        return Walk(log_observation=lambda t, x, y: 0 * x + 5 * math.log(p) + 3 * math.log1p(-p))

    found = smcvar.posterior(make_model, Y[:1], {"p": stats.beta(0.001, 0.001)}, rng=0)
    assert is_right(found.mean["p"], 5.001 / 8.002)


def test_the_half_of_a_vague_prior_that_overflows_keeps_its_mass():
    prior = stats.invgamma(0.001, scale=0.001)
    with pytest.warns(ReliabilityWarning, match="mean of 'idle' is unreliable"):
        found = smcvar.posterior(Normal, Y[:1], {"idle": prior}, tolerance=0.02, rng=0)
    assert found.n_runs < 6000
    assert math.isfinite(found.std["idle"])
    assert is_right(found.log_evidence, stats.norm.logpdf(Y[0]))
    assert is_right(found.quantiles(0.05)["idle"], prior.ppf(0.05))
    assert not found.quantiles(0.9)["idle"].reliable
