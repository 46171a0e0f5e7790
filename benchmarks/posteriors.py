"""`posterior` against quadrature, or against a long run in coordinates that suit the problem."""

import argparse
import math
import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from analyses import Regression
from harness import quiet, table, workers
from scipy import linalg, optimize, special, stats

import smcvar

LEVELS = 0.05, 0.95


class Case(NamedTuple):
    make_model: Any
    y: Any
    priors: dict
    means: Any
    quantiles: Any
    log_evidence: float
    inputs: Any = None

    def run(self, seed, **options):
        return smcvar.posterior(
            self.make_model, self.y, self.priors, inputs=self.inputs, rng=seed, **options
        )


class Level:
    """A state that reverts to `mean`, or with phi = 1 wanders, seen through normal noise."""

    def __init__(self, sigma, noise=1.0, phi=1.0, mean=0.0, first=1.0):
        self.sigma, self.noise, self.phi, self.mean, self.first = sigma, noise, phi, mean, first

    def sample_initial(self, rng, n):
        return self.mean + self.first * rng.normal(n)

    def sample_transition(self, rng, t, x_prev):
        return self.mean + self.phi * (x_prev - self.mean) + self.sigma * rng.normal(x_prev.shape)

    def sample_observation(self, rng, t, x):
        return x + self.noise * rng.normal(x.shape)

    def log_observation(self, t, x, y):
        return -(((y - x) / self.noise) ** 2) / 2 - np.log(self.noise * math.sqrt(2 * math.pi))

    def exact(self, ys):
        """The Kalman filter's log-likelihood. The parameters may be arrays."""
        state, variance, total = 0.0, self.first**2, 0.0
        for y in ys:
            gap, whole = y - self.mean - state, variance + self.noise**2
            total = total - (gap**2 / whole + np.log(2 * math.pi * whole)) / 2
            state = self.phi * (state + variance / whole * gap)
            variance = self.phi**2 * variance * self.noise**2 / whole + self.sigma**2
        return total


def summaries(values, log_masses):
    """The means, the quantiles and the log of the total mass, for points along the last axis."""
    weights, quantiles = special.softmax(log_masses), []
    for row in values:
        points, places = np.unique(row, return_inverse=True)
        masses = np.bincount(places, weights)
        quantiles.append(np.interp(LEVELS, np.cumsum(masses) - masses / 2, points))
    return np.asarray(values) @ weights, np.array(quantiles), special.logsumexp(log_masses)


def grid(priors, *edges):
    """The middles of a grid's cells, and their masses under the priors."""
    middles = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges), indexing="ij")
    masses = np.meshgrid(
        *(np.diff(law.cdf(x)) for law, x in zip(priors, edges, strict=True)), indexing="ij"
    )
    return np.reshape(middles, (len(edges), -1)), np.log(masses).sum(axis=0).ravel()


def by_quadrature(make_model, y, priors, *edges):
    values, masses = grid(priors.values(), *edges)
    return Case(make_model, y, priors, *summaries(values, masses + make_model(*values).exact(y)))


def river(sigma, noise):
    return Level(sigma, noise, mean=1000.0, first=200.0)


def two_modes(a, sigma):
    return Level(sigma, phi=0.5, mean=a * a)


class Outbreak:
    """A share of 20,000 people can be infected. At first only contact × share can be known."""

    def __init__(self, contact, share, recovery):
        self.contact, self.share, self.recovery = contact, share, recovery

    def sample_initial(self, rng, n):
        return {
            "S": np.round(20_000 * self.share) + np.zeros(n),
            "I": np.full(n, 30.0),
            "out": np.zeros(n),
        }

    def sample_transition(self, rng, t, x_prev):
        new = rng.binomial(x_prev["S"], -np.expm1(-self.contact * x_prev["I"] / 20_000))
        out = rng.binomial(x_prev["I"], self.recovery)
        return {"S": x_prev["S"] - new, "I": x_prev["I"] + new - out, "out": out}

    def sample_observation(self, rng, t, x):
        return {name: rng.poisson(0.3 * x[name] + 0.1) for name in ("I", "out")}

    def log_observation(self, t, x, y):
        rates = {name: 0.3 * x[name] + 0.1 for name in y}
        return sum(
            y[k] * np.log(rate) - rate - special.gammaln(y[k] + 1) for k, rate in rates.items()
        )


def outbreak(draws=150_000):
    """The reference draws contact × share, the recovery and the share's root from a box."""
    y = smcvar.simulate(Outbreak(1.5, 0.4, 0.3), 10, rng=0)[1]
    priors = {
        "contact": stats.uniform(0, 10),
        "share": stats.uniform(0, 1),
        "recovery": stats.uniform(0, 1),
    }
    cube = stats.qmc.Halton(3, seed=0).random(draws).T
    force, share, recovery = (
        0.3 + 0.8 * cube[0],
        (0.15 + 0.85 * cube[1]) ** 2,
        0.12 + 0.42 * cube[2],
    )
    values = np.array([force / share, share, recovery])
    cells = 0.8 * 0.42 * 0.85 * 2 * np.sqrt(share) / share / 10 / draws
    inside = values[0] < 10
    points = [dict(zip(priors, row, strict=True)) for row in values[:, inside].T.tolist()]
    logs = smcvar.log_likelihood(Outbreak, y, points, 100, rng=0).value + np.log(cells[inside])
    on_rim = (abs(cube[::2, inside] - 0.5) > 0.47).any(axis=0)
    assert special.softmax(logs)[on_rim].sum() < 1e-3, "the box is too small"
    return Case(Outbreak, y, priors, *summaries(values[:, inside], logs))


def regression(numbers, steps=60):
    """Given phi and sigma the coefficients are normal, so only those two need a grid."""
    rng, k = np.random.default_rng(0), numbers - 2
    u = rng.normal(size=(steps, k)) + 0.5 * rng.normal(size=(steps, 1))
    y = smcvar.simulate(Regression(rng.normal(size=k), 0.7, 0.7), steps, inputs=u, rng=0)[1]
    priors = {
        "b": stats.norm(np.zeros(k), 2),
        "phi": stats.uniform(0, 0.99),
        "sigma": stats.expon(),
    }
    values, logs = grid(
        list(priors.values())[1:], np.linspace(0, 0.99, 100), np.linspace(0, 2.5, 126)
    )
    centres, spreads = np.zeros((2, k, len(logs)))
    for i, (phi, sigma) in enumerate(values.T):
        noise = linalg.toeplitz(sigma**2 / (1 - phi**2) * phi ** np.arange(steps)) + np.eye(steps)
        root = np.linalg.cholesky(noise + 4 * u @ u.T)
        white_y, white_u = (linalg.solve_triangular(root, x, lower=True) for x in (y, u))
        logs[i] -= (white_y @ white_y + steps * math.log(2 * math.pi)) / 2 + np.log(
            np.diag(root)
        ).sum()
        centres[:, i], spreads[:, i] = 4 * white_y @ white_u, np.sqrt(4 - 16 * (white_u**2).sum(0))
    (means, quantiles, evidence), weights = summaries(values, logs), special.softmax(logs)

    def quantile(j, level):
        return optimize.brentq(
            lambda x: weights @ special.ndtr((x - centres[j]) / spreads[j]) - level, -9, 9
        )

    own = [[quantile(j, level) for level in LEVELS] for j in range(k)]
    return Case(
        Regression,
        y,
        priors,
        np.append(centres @ weights, means),
        np.vstack([own, quantiles]),
        evidence,
        u,
    )


@cache
def case(name):
    if name == "the Nile":
        from accuracy import nile_flows

        priors, edges = (
            dict.fromkeys(("sigma", "noise"), stats.halfcauchy(scale=1000)),
            np.linspace(0, 250, 801),
        )
        return by_quadrature(river, nile_flows().to_numpy(), priors, edges, edges)
    if name == "two modes":
        y = smcvar.simulate(two_modes(1.8, 0.8), 40, rng=0)[1]
        priors = {"a": stats.norm(0.7, 2), "sigma": stats.expon()}
        return by_quadrature(two_modes, y, priors, np.linspace(-3, 3, 1201), np.linspace(0, 3, 401))
    return outbreak() if name == "an epidemic" else regression(int(name.split()[0]))


def scores(one, seed, **options):
    """Whether it converged, its runs and time, and its errors over its reported errors."""
    began = time.process_time()
    found = one.run(seed, **options)
    took, estimates = (
        time.process_time() - began,
        (found.mean, found.quantiles(LEVELS), found.log_evidence),
    )
    truths = one.means, one.quantiles, one.log_evidence
    ratios = [
        (x._table("value")[0] - np.ravel(truth)) / x._table("std_error")[0]
        for x, truth in zip(estimates, truths, strict=True)
    ]
    return found.converged, found.n_runs, took, *ratios


def row(pool, name, seeds):
    found = list(pool.map(scores, [case(name)] * seeds, range(seeds)))
    _, runs, times, *ratios = zip(*(x for x in found if x[0]), strict=True)
    sizes = (f"{np.sqrt(np.mean(np.square(x))):.2f}" for x in ratios)
    largest, costs = (
        max(np.abs(x).max() for x in ratios),
        (f"{np.median(runs):,.0f}", f"{np.median(times):.0f}"),
    )
    return name, f"{len(runs)} of {seeds}", *sizes, f"{largest:.1f}", *costs


if __name__ == "__main__":
    names = ["the Nile", "two modes", "an epidemic", "10 numbers", "20 numbers"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    given = parser.parse_args()
    header = [
        "posterior",
        "converged",
        "means",
        "quantiles",
        "log evidence",
        "largest",
        "runs",
        "seconds",
    ]
    quiet()
    with workers() as pool:
        table(header, (row(pool, x, 1 if x == names[-1] else given.seeds) for x in given.only))
