"""The paper's algorithms, transcribed as plainly as vectorised code allows.

They are the baselines of the benchmarks and the references of the tests, so they share no code
with the library. They take a list of `Step`s from a filter that resampled at every step.
"""

from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    x: object
    weights: object
    ancestors: object


def kernel(log_transition, t, before, now, xp=np):
    """B[k, i] ∝ W[i] m(x_prev[i], x[k])."""
    rows = before.weights * xp.exp(log_transition(t, before.x[None], now.x[:, None]))
    return rows / rows.sum(1)[:, None]


def off(matrix):
    """Zero the diagonal, in place."""
    matrix[range(len(matrix)), range(len(matrix))] = 0
    return matrix


def dense_step(log_transition, t, before, now, disjoint, xp=np):
    b = kernel(log_transition, t, before, now, xp)
    return off(b @ disjoint @ b.T)


def direct_draws(b, draws, rng):
    cumulative = b.cumsum(1)
    return [(cumulative[:, :-1] < rng.random((len(b), 1))).sum(1) for _ in range(draws)]


def paris_step(log_transition, t, before, now, disjoint, draws, rng):
    indices = direct_draws(kernel(log_transition, t, before, now), draws, rng)
    return off(sum(disjoint[np.ix_(j, j)] for j in indices) / draws)


def pair_matrices(kernels, steps):
    """T and S after the last step."""
    n = len(steps[0].x)
    disjoint, once = 1 - np.eye(n), np.eye(n)
    for b, before in zip(kernels, steps, strict=False):
        once = off(b @ once @ b.T) + np.diag(b @ disjoint @ before.weights)
        disjoint = off(b @ disjoint @ b.T)
    return disjoint, once


def disjoint_variance(disjoint, u, resamplings):
    """For u = W h this is the variance of γ(h) / γ(1), and for a centred h that of the mean."""
    n = len(u)
    return n * (u.sum() ** 2 - (n / (n - 1)) ** (resamplings + 1) * (u @ disjoint @ u))


def term_by_term_variance(disjoint, once, u, resamplings):
    n = len(u)
    inner = once - (resamplings + 1) / (n - 1) * disjoint
    return n * (n / (n - 1)) ** resamplings * (u @ inner @ u)


class Smoothing(NamedTuple):
    """The state of the marginal-smoothing algorithm, from step ℓ on."""

    disjoint: object
    once: object
    mean: object
    products: object
    sums: object


def start_smoothing(disjoint, once, h):
    return Smoothing(disjoint, once, h, once * h * h[:, None], once * (h + h[:, None]))


def smoothing_step(log_transition, t, before, now, state):
    b = kernel(log_transition, t, before, now)
    mean, meeting = b @ state.mean, b @ (state.disjoint @ before.weights)
    return Smoothing(
        off(b @ state.disjoint @ b.T),
        off(b @ state.once @ b.T) + np.diag(meeting),
        mean,
        off(b @ state.products @ b.T) + np.diag(meeting * mean**2),
        off(b @ state.sums @ b.T) + np.diag(2 * meeting * mean),
    )


def smoothing_estimate(state, weights, resamplings):
    n, value = len(weights), weights @ state.mean
    inner = state.products - value * state.sums + value**2 * state.once
    return value, n * (n / (n - 1)) ** resamplings * (weights @ inner @ weights)
