"""How much sooner do fits and posteriors end with a guide? The learning is in every time.

`python sooner.py [points] [analyses]`. The long blind analyses take about two hours.
"""

import argparse
import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from harness import hardware, quiet, table
from scipy import optimize, special, stats

import smcvar
from smcvar import log_density

POSITIVE, STABLE, SHARE = (0, None), (-1, 1), (0, 1)
PATIENCE = 1800  # seconds, after which a blind analysis is stopped
# Boys in bed each day, at a boarding school in 1978 (British Medical Journal, 4 March 1978).
IN_BED = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]


class Autoregression:
    def __init__(self, phi, sigma, level):
        self.phi, self.sigma, self.level = phi, sigma, level

    def sample_initial(self, rng, n):
        return self.sigma / (1 - self.phi**2) ** 0.5 * rng.normal(n)

    def sample_transition(self, rng, t, x):
        return self.phi * x + self.sigma * rng.normal(x.shape)


class Volatility(Autoregression):
    def log_observation(self, t, x, y):
        return -(x + self.level + y * y * np.exp(-x - self.level) + np.log(2 * np.pi)) / 2

    def sample_observation(self, rng, t, x):
        return rng.normal(0, np.exp((x + self.level) / 2))


class Binomial(Autoregression):
    def log_observation(self, t, x, y):
        return log_density.binomial(y, 50, special.expit(x + self.level))

    def sample_observation(self, rng, t, x):
        return rng.binomial(50, special.expit(x + self.level))


class Poisson(Autoregression):
    def log_observation(self, t, x, y):
        return log_density.poisson(y, np.exp(x + self.level))

    def sample_observation(self, rng, t, x):
        return rng.poisson(np.exp(x + self.level))


class Influenza:
    """The model of King and Ionides's course on simulation-based inference."""

    def __init__(self, beta, mu, rho):
        self.beta, self.mu, self.rho = beta, mu, rho

    def sample_initial(self, rng, n):
        start = {"S": np.full(n, 762), "I": np.full(n, 1), "B": np.full(n, 0)}
        return self.sample_transition(rng, 0, start)

    def sample_transition(self, rng, t, x):
        s, i, b = x["S"], x["I"], x["B"]
        for _ in range(12):
            infected = rng.binomial(s, -np.expm1(-self.beta * i / 763 / 12))
            ill = rng.binomial(i, -np.expm1(-self.mu / 12))
            well = rng.binomial(b, -np.expm1(-512 / 1540 / 12))
            s, i, b = s - infected, i + infected - ill, b + ill - well
        return {"S": s, "I": i, "B": b}

    def log_observation(self, t, x, y):
        return log_density.poisson(y, self.rho * x["B"] + 1e-6)


class Intercept:
    """Counts about a unit's own constant level."""

    def __init__(self, level, spread, slope):
        self.level, self.spread, self.slope = level, spread, slope

    def sample_initial(self, rng, n):
        return self.level + self.spread * rng.normal(n)

    def sample_transition(self, rng, t, x):
        return x

    def log_observation(self, t, x, y):
        return log_density.poisson(y, np.exp(x + self.slope * t))

    def sample_observation(self, rng, t, x):
        return rng.poisson(np.exp(x + self.slope * t))


class Jumps(Autoregression):
    """All of its noise is uniform, so that no guide can steer it."""

    def sample_transition(self, rng, t, x):
        return self.phi * x + self.sigma * (rng.uniform(x.shape) - 0.5) * 12**0.5

    log_observation, sample_observation = Poisson.log_observation, Poisson.sample_observation


def by_quadrature(counts):
    """The maximum of `Intercept` on a table of counts."""
    z, steps = np.linspace(-7, 7, 701), np.arange(counts.shape[1])

    def loss(at):
        rates = np.exp((at[0] + at[1] * z)[:, None] + at[2] * steps)
        logs = counts @ np.log(rates).T - rates.sum(axis=1) - z * z / 2
        return -special.logsumexp(logs, axis=1).sum()

    return optimize.minimize(loss, [2.0, 1.0, 0.0], method="Nelder-Mead", tol=1e-7).x


class Case(NamedTuple):
    make_model: Any
    y: Any
    start: dict
    bounds: dict
    priors: dict | None


def autoregression(kind, steps, truth=(0.9, 0.3, 2.0)):
    return Case(
        kind,
        smcvar.simulate(kind(*truth), steps, rng=0)[1],
        {"phi": 0.6, "sigma": 0.5, "level": truth[2] - 0.5},
        {"phi": STABLE, "sigma": POSITIVE},
        {"phi": stats.uniform(0, 1), "sigma": stats.halfnorm(), "level": stats.norm(0, 3)},
    )


@cache
def panel_counts():
    return np.stack([smcvar.simulate(Intercept(2, 1, 0.05), 8, rng=k)[1] for k in range(100)])


CASES = {
    "counts, 3,000 steps": lambda: autoregression(Poisson, 3000),
    "influenza": lambda: Case(
        Influenza,
        IN_BED,
        {"beta": 2.5, "mu": 1.5, "rho": 0.9},
        {"beta": POSITIVE, "mu": POSITIVE, "rho": SHARE},
        {
            "beta": stats.uniform(1, 4),
            "mu": stats.uniform(0.5, 2.5),
            "rho": stats.uniform(0.5, 0.5),
        },
    ),
    "a panel of counts": lambda: Case(
        Intercept,
        smcvar.Panel(list(panel_counts())),
        {"level": 1.5, "spread": 0.7, "slope": 0.0},
        {"spread": POSITIVE},
        None,
    ),
    "volatility, 100 steps": lambda: autoregression(Volatility, 100, (0.8, 0.7, 0.0)),
    "counts, 60 steps": lambda: autoregression(Poisson, 60, (0.7, 0.5, 1.0)),
    "uniform noise, 200 steps": lambda: autoregression(Jumps, 200, (0.7, 0.5, 1.0)),
}


def timed(call, *arguments, **options):
    began = time.process_time()
    return call(*arguments, **options), time.process_time() - began


def analyse(kind, case, seed, **options):
    if kind == "fit":
        return timed(smcvar.fit, *case[:3], bounds=case.bounds, rng=seed, **options)
    return timed(smcvar.posterior, *case[:2], case.priors, rng=seed, **options)


def analyses(names, seeds):
    for name in names:
        for kind in ("fit", "posterior")[: 1 + bool((case := CASES[name]()).priors)]:
            guided, seconds = zip(*(analyse(kind, case, k) for k in seeds), strict=True)
            options = {"guide": False, "time_limit": PATIENCE}
            blind, longer = zip(*(analyse(kind, case, k, **options) for k in seeds), strict=True)
            over = "over " * any("time ran out" in repr(x) for x in blind)
            seconds, longer = np.median(seconds), np.median(longer)
            row = f"{blind[0]._n:,}", f"{over}{longer:.1f}", f"{guided[0]._n:,}", f"{seconds:.1f}"
            yield name, f"`{kind}`", *row, f"{over}{longer / seconds:.1f}"


def points(count=200, steps=1000):
    """Variance times time, at points that are spread twice as widely as a posterior."""
    cases = {
        "volatility": (Volatility, [0.975, 0.165, -0.9], [0.012, 0.04, 0.4]),
        "binomial counts": (Binomial, [0.9, 0.3, 0.0], [0.03, 0.025, 0.2]),
    }
    for name, (kind, truth, spread) in cases.items():
        y = smcvar.simulate(kind(*truth), steps, rng=0)[1]
        rows = np.random.default_rng(0).normal(truth, spread, (count, 3))
        at = [{"phi": min(a, 0.998), "sigma": b, "level": c} for a, b, c in rows.tolist()]

        def cost(n, guide, kind=kind, y=y, at=at):
            call = smcvar.log_likelihood
            found, times = zip(
                *(timed(call, kind, y, at, n, guide=guide, rng=k) for k in (0, 1)), strict=True
            )
            return np.mean((found[0].value - found[1].value) ** 2) / 2, np.mean(times)

        blind = cost(1000, False)
        for n in 64, 1000:
            variance, seconds = cost(n, True)
            figures = *blind, variance, seconds, np.prod(blind) / (variance * seconds)
            yield name, n, *(f"{float(f'{x:.2g}'):,g}" for x in figures)


if __name__ == "__main__":
    quiet()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["points", "analyses"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    given = parser.parse_args()
    print(hardware())
    if "points" in given.tables:
        header = ["model", "guided N", "blind variance", "seconds", "guided variance", "seconds"]
        table([*header, "gain"], points())
    if "analyses" in given.tables:
        header = ["data", "analysis", "blind N", "seconds", "guided N", "seconds", "times sooner"]
        table(header, analyses(given.only, range(given.seeds)))
