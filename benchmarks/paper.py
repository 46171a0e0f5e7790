"""Redraw the experiments of Janati, Le Corff and Petetin into docs/figures.

All filter the paper's model and resample at every step. The reference is the exact variance.
"""

import argparse
import itertools
from collections import deque
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from accuracy import GRID
from harness import MODEL, quiet, returns, side_by_side, workers

import smcvar
from smcvar import Backward, Genealogy, Paris, Sweep, TermByTerm, exact

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
ESTIMATORS = {
    "disjoint, published": Backward(normalize=False),
    "PaRIS, 3 draws": Paris(normalize=False),
    "term by term": TermByTerm(),
    "disjoint, normalised": Backward(),
    "sweep": Sweep(),
    "lag 20": Genealogy(20),
    "lag 100": Genealogy(100),
    "lag 200": Genealogy(200),
    "Chan–Lai": Genealogy(None),
}
PUBLISHED, PARIS, TERMS, NORMALISED, SWEEP, *LAGS, CHAN_LAI = ESTIMATORS
LATE = (1000, 2000, 2999)
COLORS = {PUBLISHED: "tab:blue", NORMALISED: "tab:orange", CHAN_LAI: "tab:green"}
TICKS = [0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10]


def predictor_variance(name, n, length, seed):
    options = {"estimator": ESTIMATORS[name], "ess_threshold": 1, "predicted": True, "rng": seed}
    return smcvar.particle_filter(
        MODEL, returns(length), n, **options
    ).predicted.asymptotic_variance


def reruns(function, runs, *arguments):
    with workers() as pool:
        return np.array(list(pool.map(partial(function, *arguments), range(runs))))


def reference(length):
    return exact.predicted(MODEL, returns(length), grid=GRID).asymptotic_variance


def quartiles(ax, samples, label, x=None, color=None):
    """Draw the median and the middle half of the runs. Returns the lowest point drawn."""
    low, middle, high = np.quantile(samples, [0.25, 0.5, 0.75], axis=0)
    x = np.arange(len(middle)) if x is None else x
    (line,) = ax.plot(x, middle, linewidth=1, label=label, color=color)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
    return low.min()


def panels(cases, runs, length=750):
    truth, heights = reference(length), [2.8 if name == CHAN_LAI else 1.7 for name, _ in cases]
    figure, axes = plt.subplots(
        len(cases), figsize=(9, sum(heights)), sharex=True, height_ratios=heights
    )
    for ax, (name, n) in zip(axes, cases, strict=True):
        found = reruns(predictor_variance, runs, name, n, length)
        lowest = quartiles(ax, found, f"{name}, N = {n}")
        bottom = np.clip(lowest / 2, TICKS[0], 0.25)  # Chan–Lai is 0 once one ancestor is left
        ax.plot(truth, "k", linewidth=0.6, label="exact")
        ax.set_yscale("log")
        ticks = [x for x in TICKS if bottom > 0.05 or x not in (0.5, 2, 5)]
        ax.set_yticks(ticks, [f"{x:g}" for x in ticks])
        ax.set_ylim(bottom, 1.2 * truth.max())
        ax.minorticks_off()
        ax.legend(loc="lower left", ncols=2, frameon=False, borderaxespad=0)
    figure.supylabel("asymptotic variance of the predictor")
    axes[-1].set_xlabel(f"step (median and quartiles of {runs} runs)")
    return figure


def backward(runs=50):
    return panels([(name, 3000) for name in (PUBLISHED, TERMS, NORMALISED, SWEEP)], runs)


def lags(runs=50):
    return panels([(name, 1000) for name in (PARIS, *LAGS, CHAN_LAI, SWEEP)], runs)


def late_variances(n, seed):
    """Every estimator on one cloud. One that forgets is given only the steps that it can see."""
    stream = smcvar.ParticleFilter(MODEL, n, estimator=None, ess_threshold=1, rng=seed)
    new = partial(smcvar.Tracker, log_transition=MODEL.log_transition, rng=seed)
    whole = [new(ESTIMATORS[name]) for name in (PUBLISHED, NORMALISED, CHAN_LAI)]
    windows = [(Sweep(), 64), *((Genealogy(None), ESTIMATORS[name].lag) for name in LAGS)]
    recent, found = deque(maxlen=201), []
    for t, y in enumerate(returns(3000)):
        stream.step(y)
        recent.append((stream.particles, stream.log_weights, stream.ancestors))
        for tracker in whole:
            tracker.update(*recent[-1])
        if t in LATE:
            trackers = [new(estimator) for estimator, _ in windows]
            for tracker, (_, lag) in zip(trackers, windows, strict=True):
                tracker.update(*recent[-1 - lag][:2])
                for age in range(lag, 0, -1):
                    tracker.update(*recent[-age])
            trackers = *whole[:2], *trackers, whole[2]
            found.append([x.estimate(target="predictor").asymptotic_variance for x in trackers])
    return found


def horizon(runs=30):
    truth, names = reference(3000), ["published", "normalised", SWEEP, *LAGS, CHAN_LAI]
    figure, axes = plt.subplots(2, 3, figsize=(9, 5.8), sharex=True, sharey=True)
    for row, n in zip(axes, (5000, 10_000), strict=True):
        found = reruns(late_variances, runs, n)
        for j, (ax, t) in enumerate(zip(row, LATE, strict=True)):
            ax.boxplot(found[:, j] / truth[t], showfliers=False)
            ax.axhline(1, color="k", linewidth=0.6)
            ax.set_title(f"N = {n:,}, step {t}", fontsize=10)
    for ax in axes[-1]:
        ax.set_xticks(range(1, len(names) + 1), names, rotation=45, ha="right")
    figure.supylabel(f"estimate over exact variance, {runs} runs")
    return figure


def disjoint_probability(seed, n=1000):
    """ΣT / (N (N − 1)) by backward sampling and by tracing, and the predictor's variances."""
    stream = smcvar.ParticleFilter(MODEL, n, estimator=None, ess_threshold=1, rng=seed)
    names, density = (PUBLISHED, NORMALISED, CHAN_LAI), MODEL.log_transition
    trackers = [smcvar.Tracker(ESTIMATORS[name], log_transition=density) for name in names]
    found, eve = [], np.arange(n)
    for t, y in enumerate(returns(3000)):
        stream.step(y)
        ancestors = stream.ancestors
        for tracker in trackers:
            tracker.update(stream.particles, stream.log_weights, ancestors)
        eve = eve[ancestors] if t else eve
        if t % 10 == 0:
            variances = [x.estimate(target="predictor").asymptotic_variance for x in trackers]
            # The two forms differ by the factor cᵗ⁺¹ ΣT / N².
            sampled = variances[0] / variances[1] * (1 - 1 / n) ** t
            found.append(
                [sampled, (n * n - (np.bincount(eve) ** 2).sum()) / (n * n - n), *variances]
            )
    return np.transpose(found)


def decay(runs=30):
    found, steps = reruns(disjoint_probability, runs), np.arange(0, 3000, 10)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6))
    quartiles(left, found[:, 0], "backward sampling", steps, COLORS[PUBLISHED])
    quartiles(left, found[:, 1], "genealogy tracing (Chan–Lai)", steps, COLORS[CHAN_LAI])
    left.set(xlabel="step", ylabel="probability that two paths never meet", yscale="log")
    left.set_ylim(1e-3, 1.2)
    errors = abs(found[:, 2:] / reference(3000)[::10] - 1)
    for j, name in enumerate((PUBLISHED, NORMALISED, CHAN_LAI)):
        smoothed = errors[:, j].reshape(runs, -1, 5).mean(axis=2)
        quartiles(right, smoothed, name, steps[2::5], COLORS[name])
    right.set(xlabel="step", ylabel="relative error of the variance", ylim=(0, 1.5))
    for ax in (left, right):
        ax.legend()
    return figure


def marginal_variance(series, normalize, seed):
    options = {"normalize": normalize, "ess_threshold": 1, "rng": seed}
    found = smcvar.smooth_online(MODEL, returns(160, series), 5000, smcvar.Marginal(100), **options)
    return found.asymptotic_variance[100:]


def smoothing(runs=50):
    figure, axes = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True)
    for series, ax in enumerate(axes.flat, 1):
        for name, normalize in [("published", False), ("normalised", True)]:
            quartiles(ax, reruns(marginal_variance, runs, series, normalize), name, range(100, 160))
        y, ends = returns(160, series), [100, 102, 105, 110, 120, 130, 145, 159]
        truth = [exact.smoothed(MODEL, y[: t + 1], grid=GRID[::2])[1][100] for t in ends]
        ax.plot(ends, truth, "k.", label="exact")
        ax.set_ylim(0)
    axes[0, 0].legend()
    figure.supxlabel(f"step (four series; median and quartiles of {runs} runs; N = 5000)")
    figure.supylabel("asymptotic variance of the marginal at 100")
    return figure


def cost(runs=5):
    figure, ax = plt.subplots(figsize=(7, 4.2))
    largest = {
        "dense": (Backward(rank=None), 3000),
        "PaRIS": (Paris(), 3000),
        "low rank": (Backward(), 10**5),
        "sweep": (Sweep(), 10**5),
        "Chan–Lai": (Genealogy(None), 10**5),
        "no error bars": (None, 10**5),
    }
    for name, (estimator, limit) in largest.items():
        sizes = list(
            itertools.takewhile(limit.__ge__, [100, 300, 1000, 3000, 10**4, 30_000, 10**5])
        )
        y = returns(5 if limit == 3000 else 60)
        run = partial(smcvar.particle_filter, MODEL, y, estimator=estimator, ess_threshold=1, rng=0)
        times = side_by_side(*(partial(run, n) for n in sizes), rounds=runs) / (len(y) - 1)
        ax.loglog(sizes, 1e3 * times, ".-", label=name)
    ax.set(xlabel="N", ylabel="ms a step (NumPy, float64)")
    ax.legend()
    return figure


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (backward, lags, horizon, decay, smoothing, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=experiments, default=experiments)
    parser.add_argument("--runs", type=int, help="in place of each experiment's own number")
    options = parser.parse_args()
    quiet()
    plt.rcParams["figure.constrained_layout.use"] = True
    FOLDER.mkdir(exist_ok=True)
    for name in options.only:
        figure = experiments[name](options.runs) if options.runs else experiments[name]()
        figure.savefig(FOLDER / f"{name}.png", dpi=90)
        print(f"Drew {name}.png", flush=True)
