"""The checks of the density and of the ancestors: their false alarms, their power, their cost."""

import argparse
import cProfile
import itertools
import math
import pstats
import warnings
from functools import partial

import numpy as np
from calibration import MODELS, SCHEMES, FiniteProposal
from flags import Bounded, HeavyTailed, Kinked
from harness import MODEL, hardware, quiet, returns, table, workers

import smcvar
from smcvar.models import LinearGaussian, NonlinearGrowth

STEPS = 30
FINDINGS = {
    "density": "log_transition is not the density",
    "weights": "were not drawn from the weights",
    "scheme": "too even for multinomial",
    "logs": "seem to be the weights themselves",
    "ancestors": "was given no ancestors",
    "digits": "float32",
}


class Users:
    """A built-in model as a user would have written it, since our own are not checked."""

    def __init__(self, model, **methods):
        names = "sample_initial", "sample_transition", "log_transition", "log_observation"
        vars(self).update({name: getattr(model, name) for name in names}, **methods)
        self.log_initial = getattr(model, "log_initial", None)


class Scaled:
    """A proposal for the scalar model: its transition, with another variance."""

    def __init__(self, factor):
        self.scale = math.sqrt(0.5 * factor)

    def sample(self, rng, t, x_prev, y):
        return 0.9 * x_prev + self.scale * rng.normal(x_prev.shape)

    def log_density(self, t, x_prev, x, y):
        return -(((x - 0.9 * x_prev) / self.scale) ** 2) / 2 - math.log(self.scale)


def findings(work):
    """The names of what the checks warn of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return {name for name, words in FINDINGS.items() for one in caught if words in str(one.message)}


def right_filters():
    scalar, plane, finite = MODELS.values()
    yield from ((model, None) for model in (scalar, plane, finite, MODEL, NonlinearGrowth()))
    yield from ((model, None) for model in (Bounded(), Kinked(), HeavyTailed()))
    yield LinearGaussian(0.8 * np.eye(12), 0.5), None
    yield LinearGaussian(1.0, 1e-4), None
    for look_ahead in (False, True):
        yield from ((x, x.optimal_proposal(look_ahead=look_ahead)) for x in (scalar, plane))
        yield finite, FiniteProposal(finite, look_ahead)
    yield scalar, Scaled(0.25)


def right_run(seed, largest=10**6):
    """What the checks find in a right filter, and in a tracker that follows it."""
    filters = list(right_filters())
    model, proposal = filters[seed % len(filters)]
    scheme, threshold = SCHEMES[seed % 4], (0.5, 1.0, 0.1)[seed % 3]
    n = min(largest, 10**6 if seed % 101 == 100 else (50, 200, 1000, 5000, 30_000)[seed % 5])
    y = smcvar.simulate(model, 10 if n > 10**5 else 400 if seed % 7 == 0 else STEPS, rng=seed)[1]
    options = {"proposal": proposal, "resampling": scheme, "ess_threshold": threshold, "rng": seed}
    look_ahead = getattr(proposal, "log_look_ahead", None)

    def work():
        stream = smcvar.ParticleFilter(Users(model), n, **options)
        tracker = smcvar.Tracker(log_transition=model.log_transition, resampling=scheme, rng=seed)
        for t, one in enumerate(y):
            selection = None
            if t and look_ahead:
                selection = stream.log_weights + look_ahead(t, stream.particles, one)
            stream.step(one)
            arrays = stream.particles, stream.log_weights, stream.ancestors
            tracker.update(*arrays, resampling_log_weights=selection)

    return findings(work)


def wrong_models():
    shifted = LinearGaussian(0.5, transition_offset=1.0)
    moving = LinearGaussian([[1, 1], [0, 1]], np.diag([0, 0.09]), [[1.0, 0]], 4.0)
    static = LinearGaussian(np.diag([0.7, 1]), np.diag([1.0, 0]), np.ones((1, 2)), 1.0)
    return {
        "a constant left out": (static, lambda t, a, b: -((b - 0.7 * a)[..., 0] ** 2) / 2),
        "a position left out": (moving, lambda t, a, b: -((b - a)[..., 1] ** 2) / 0.18),
        "arguments swapped": (shifted, lambda t, a, b: shifted.log_transition(t, b, a)),
        "twice the variance": (shifted, lambda t, a, b: shifted.log_transition(t, a, b) / 2),
        "half the variance": (shifted, lambda t, a, b: shifted.log_transition(t, a, b) * 2),
    }


def wrong_run(name, n, seed):
    model, density = wrong_models()[name]
    y, wrong = smcvar.simulate(model, STEPS, rng=seed)[1], Users(model, log_transition=density)
    return findings(lambda: smcvar.particle_filter(wrong, y, n, rng=seed))


SLIPS = {
    "systematic, untold": "scheme",
    "this step's indices": "weights",
    "updated after resampling": "weights",
    "only this step's factor": "weights",
    "weights for logarithms": "logs",
    "no ancestors": "ancestors",
}


def textbook_loop(slip, n, seed, array=np.asarray):
    """Move, weight, and resample last, with a tracker that is told one thing wrong, or none."""
    ys = smcvar.simulate(LinearGaussian(0.95, 0.09), 40, rng=seed)[1]
    rng, tracker = np.random.default_rng(seed), smcvar.Tracker(rng=seed)
    x, w, earlier = rng.normal(size=n), np.full(n, 1 / n), None
    for t, y in enumerate(ys):
        x = 0.95 * x + 0.3 * rng.normal(size=n)
        fit = np.exp(-((y - x) ** 2) / 2)
        w, picks = w * fit / (w @ fit), None
        if t and 1 / (w @ w) < n / 2:
            picks = rng.choice(n, n, p=w)
            if slip == "systematic, untold":
                picks = np.searchsorted(np.cumsum(w), (np.arange(n) + rng.random()) / n)
        after = (x, w) if picks is None else (x[picks], np.full(n, 1 / n))
        told = {
            "this step's indices": (x, np.log(w), picks),
            "updated after resampling": (after[0], np.log(after[1]), picks),
            "only this step's factor": (x, np.log(fit), earlier),
            "weights for logarithms": (x, w, earlier),
            "no ancestors": (x, np.log(w), None),
        }.get(slip, (x, np.log(w), earlier))
        tracker.update(*(one if one is None else array(one) for one in told))
        (x, w), earlier = after, picks
    return tracker


def power_row(name, runs=50):
    def is_found(n, seed):
        if name in SLIPS:
            return SLIPS[name] in findings(partial(textbook_loop, name, n, seed))
        return "density" in wrong_run(name, n, seed)

    shares = (np.mean([is_found(n, seed) for seed in range(runs)]) for n in (200, 1000, 5000))
    return name, *(f"{share:.0%}" for share in shares)


def cost(n):
    """The time inside the checks over the rest of a run's, for a filter and for a tracker."""
    y, model = returns(500), Users(MODEL)
    stream = smcvar.ParticleFilter(MODEL, n, estimator=None, rng=0)
    loop = [(stream.step(one), stream.particles, stream.log_weights, stream.ancestors) for one in y]

    def follow():
        tracker = smcvar.Tracker(log_transition=MODEL.log_transition, rng=0)
        for _, *arrays in loop:
            tracker.update(*arrays)
            tracker.estimate()

    def added(work):
        profile = cProfile.Profile(builtins=False)
        profile.runcall(work)
        stats = pstats.Stats(profile)
        inside = sum(x[3] for key, x in stats.stats.items() if key[2] in ("audited", "check_loop"))
        return inside / (stats.total_tt - inside)

    works = partial(smcvar.particle_filter, model, y, n, rng=0), follow
    return f"{n:,}", *(f"{np.median([added(work) for _ in range(3)]):.1%}" for work in works)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    seeds = range(parser.parse_args().runs)
    with workers() as pool:
        alarms = {seed: x for seed, x in zip(seeds, pool.map(right_run, seeds), strict=True) if x}
        print(
            f"False alarms in {len(seeds)} right filters, each with a tracker: {alarms or 'none'}"
        )
        names = itertools.chain(wrong_models(), SLIPS)
        table(["mistake", "N = 200", "N = 1000", "N = 5000"], pool.map(power_row, names))
    quiet()
    print(f"\n{hardware()}")
    table(["N", "time added to a run", "to a tracker"], map(cost, (1000, 30_000)))
