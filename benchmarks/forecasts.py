"""Forecasts from a posterior, and of a model that sees y_prev, against Kalman filters."""

import argparse
import itertools
import math

import numpy as np
from harness import table, workers
from scipy import optimize, special, stats

import smcvar
from smcvar import log_density

LEVELS, AHEAD = (0.05, 0.5, 0.95), 6
PRIORS, GRID = {"phi": stats.uniform(-0.9, 1.8)}, np.linspace(-0.9, 0.9, 801)[1::2]


def known(xp, y_prev):
    return xp.where(xp.isnan(y_prev), xp.zeros_like(y_prev), y_prev)


class Feedback:
    """The last observation pushes both the state and the next observation."""

    def __init__(self, phi=0.6, push=-0.4, echo=0.7, xp=np):
        self.phi, self.push, self.echo, self.xp = phi, push, echo, xp

    def sample_initial(self, rng, n):
        return rng.normal(n)

    def sample_transition(self, rng, t, x, y_prev):
        return self.phi * x + self.push * known(self.xp, y_prev) + rng.normal(x.shape)

    def log_transition(self, t, x_prev, x, y_prev):
        return log_density.normal(x, self.phi * x_prev + self.push * known(self.xp, y_prev))

    def sample_observation(self, rng, t, x, y_prev):
        return x + self.echo * known(self.xp, y_prev) + rng.normal(x.shape)

    def log_observation(self, t, x, y, y_prev):
        return log_density.normal(y, x + self.echo * known(self.xp, y_prev))

    def kalman(self, ys, ahead=0):
        """The log-likelihood, and the means and variances of (x, y) at each step ahead."""
        phi, push, echo = np.broadcast_arrays(self.phi, self.push, self.echo)
        mean, variance, total, last = 0 * phi, 1.0, 0.0, 0.0
        for t, y in enumerate(ys):
            if t:
                mean, variance = phi * mean + push * last, phi**2 * variance + 1
            if not math.isnan(y):
                gap, whole = y - mean - echo * last, variance + 1
                total = total + stats.norm.logpdf(gap, 0, whole**0.5)
                mean, variance = mean + variance / whole * gap, variance / whole
            last = np.nan_to_num(y)
        move = np.stack([np.stack([phi, push], -1), np.stack([phi, push + echo], -1)], -2)
        mean, laws = np.stack([mean, last + 0 * phi], -1)[..., None], []
        covariance = np.asarray(variance)[..., None, None] * np.diag([1.0, 0.0])
        for _ in range(ahead):
            mean = move @ mean
            covariance = move @ covariance @ move.swapaxes(-1, -2) + [[1, 1], [1, 2]]
            laws.append((mean[..., 0], np.diagonal(covariance, axis1=-2, axis2=-1)))
        return total, np.array(laws)


class Plain(Feedback):
    """The same autoregression, with no y_prev."""

    def __init__(self, phi=0.6):
        super().__init__(phi, 0.0, 0.0)

    def sample_transition(self, rng, t, x):
        return super().sample_transition(rng, t, x, 0.0)

    def sample_observation(self, rng, t, x):
        return super().sample_observation(rng, t, x, 0.0)

    def log_observation(self, t, x, y):
        return super().log_observation(t, x, y, 0.0)


def exact_forecast(kind, y, phi, ahead=AHEAD):
    """The means and quantiles of the coming observations, under a flat prior on some phi."""
    total, laws = kind(np.atleast_1d(phi)).kalman(y, ahead)
    weights, means, variances = special.softmax(total), laws[:, 0, :, 1], laws[:, 1, :, 1]

    def quantile(step, level):
        cdf = stats.norm(means[step], variances[step] ** 0.5).cdf
        return optimize.brentq(lambda q: weights @ cdf(q) - level, -1e3, 1e3)

    return means @ weights, np.array([[quantile(t, p) for p in LEVELS] for t in range(ahead)])


def misses(case, seed):
    """The shares of the means' and quantiles' intervals that miss, and that are reliable."""
    kind, is_posterior = case
    y = smcvar.simulate(kind(), 20, rng=seed)[1]
    if is_posterior:
        found = smcvar.posterior(kind, y, PRIORS, rng=seed).predict(AHEAD, rng=seed)
    else:
        found = smcvar.predict(kind(), y, 5000, ahead=AHEAD, rng=seed)
    estimates = found.mean[-AHEAD:], found.quantiles[-AHEAD:]
    shares = []
    for x, truth in zip(
        estimates, exact_forecast(kind, y, GRID if is_posterior else 0.6), strict=True
    ):
        low, high = x.interval()
        shares += np.mean((truth < low) | (truth > high)), np.mean(x.reliable)
    return shares


CASES = {
    "`Posterior.predict`": (Plain, True),
    "`Posterior.predict`, with `y_prev`": (Feedback, True),
    "`predict`, with `y_prev`": (Feedback, False),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = range(parser.parse_args().seeds)
    with workers() as pool:
        shares = (
            np.mean(list(pool.map(misses, itertools.repeat(x), seeds)), 0) for x in CASES.values()
        )
        rows = ((name, *(f"{x:.1%}" for x in own)) for name, own in zip(CASES, shares, strict=True))
        table(["forecast", "means miss", "reliable", "quantiles miss", "reliable"], rows)
