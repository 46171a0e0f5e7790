"""`predict`: its intervals against the Kalman filter, and what its residuals say of a model."""

import argparse
import math
from dataclasses import dataclass

import numpy as np
from harness import table, workers
from scipy import stats

import smcvar
from smcvar.models import LinearGaussian

LEVELS = 0.05, 0.5, 0.95
MODELS = {
    "scalar": LinearGaussian(0.9, 0.5),
    "two dimensions": LinearGaussian([[0.9, 0.3], [0, 0.6]], 0.5, np.eye(2), 2.0),
}


def kalman_predictions(model, y, ahead, levels):
    """The exact means, quantiles and residuals, by a Kalman filter that is written out here."""
    system, rows = vars(model)["_system"], y.reshape(len(y), -1)
    rows = np.vstack([rows, np.full((ahead, rows.shape[1]), np.nan)])
    x, p, h, laws = system.initial_mean, system.initial_noise.covariance, system.observation, []
    for row in rows:
        whole, seen = h @ p @ h.T + system.observation_noise.covariance, ~np.isnan(row)
        laws.append((h @ x, np.sqrt(np.diag(whole))))
        gain = p @ h[seen].T @ np.linalg.inv(whole[seen][:, seen])
        x, p = x + gain @ (row - h @ x)[seen], p - gain @ h[seen] @ p
        x = system.transition @ x + system.offset
        p = system.transition @ p @ system.transition.T + system.state_noise.covariance
    mean, sd, rows = (np.reshape(a, (-1, *y.shape[1:])) for a in (*zip(*laws, strict=True), rows))
    return mean, mean[..., None] + sd[..., None] * stats.norm.ppf(levels), (rows - mean) / sd


@dataclass
class Counts:
    """Counts around 20 whose log-mean is an autoregression. An infinite size makes them Poisson."""

    size: float

    def sample_initial(self, rng, n):
        return 0.23 * rng.normal(n)

    def sample_transition(self, rng, t, x_prev):
        return 0.9 * x_prev + 0.1 * rng.normal(x_prev.shape)

    def sample_observation(self, rng, t, x):
        return rng.negative_binomial(mean=20 * np.exp(x), dispersion=self.size)

    def log_observation(self, t, x, y):
        return smcvar.log_density.negative_binomial(y, 20 * np.exp(x), self.size)


def misses(name, n, seed):
    """Count the misses, the reliable intervals and all, for means, quantiles and residuals."""
    y = smcvar.simulate(MODELS[name], 100, rng=seed)[1]
    found, counts = smcvar.predict(MODELS[name], y, n, ahead=10, rng=seed), []
    truths = kalman_predictions(MODELS[name], y, 10, LEVELS)
    for one, truth in zip((found.mean, found.quantiles, found.residuals), truths, strict=True):
        low, high = one.interval()
        outside = one.reliable & ((truth < low) | (truth > high))
        counts.append((outside.sum(), one.reliable.sum(), (truth == truth).sum()))
    return counts


def misses_row(pool, name, n, seeds):
    totals = np.sum(list(pool.map(misses, [name] * seeds, [n] * seeds, range(seeds))), axis=0)
    return name, n, *(f"{a / b:.1%} of {b / c:.1%}" for a, b, c in totals)


def is_rejected(truth, model, seed):
    y = smcvar.simulate(truth, 300, rng=seed)[1]
    residuals = smcvar.predict(model, y, 1000, rng=seed).residuals.value
    return stats.kstest(residuals, "norm").pvalue < 0.05


def rejections_row(pool, name, truth, model, seeds):
    rejected = sum(pool.map(is_rejected, [truth] * seeds, [model] * seeds, range(seeds)))
    return name, f"{rejected} of {seeds}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    seeds, poisson, overdispersed = parser.parse_args().seeds, Counts(math.inf), Counts(5.0)
    pairs = {
        "normal, under their own model": (MODELS["scalar"],) * 2,
        "Poisson, under their own model": (poisson, poisson),
        "overdispersed, under their own model": (overdispersed, overdispersed),
        "overdispersed, under Poisson's": (overdispersed, poisson),
    }
    with workers() as pool:
        rows = (misses_row(pool, name, n, seeds) for name in MODELS for n in (500, 5000))
        table(["model", "N", "means", "quantiles", "residuals"], rows)
        rows = (rejections_row(pool, name, *pair, seeds) for name, pair in pairs.items())
        table(["observations", "rejected at 5%"], rows)
