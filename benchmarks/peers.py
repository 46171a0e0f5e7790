"""The filter with its error bars against other packages' bare filters, on the paper's model.

`python peers.py plain|particles|smoothing|jax`. Each peer keeps its own default scheme, which is
systematic, and gets our threshold. Times are medians of runs taken in turns.
"""

import cProfile
import math
import pstats
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
from harness import MODEL, Library, hardware, quiet, returns, side_by_side, table

import smcvar

STEPS = 500
HEADER = ["our run", "threshold", "N", "µs a step", "against", "µs a step", "relative speed"]
SMOOTHING_HEADER = ["our run", "N", "µs a step", "theirs", "relative speed", "our error", "theirs"]
SMOOTHERS = {
    "default": {},
    "6 draws, systematic, at every step": {
        "draws": 6,
        "resampling": "systematic",
        "ess_threshold": 1,
    },
}
OURS = {"default": "auto", "`Sweep()`": smcvar.Sweep(), "`estimator=None`": None}


def compare(name, threshold, n, ours, against, theirs):
    """A row of the table. Each of the two runs returns its log-likelihood, given a seed."""
    gap = np.median(
        [float(ours(seed)) - float(theirs(seed)) for seed in range(1 if n > 10**4 else 3)]
    )
    assert abs(gap) < 1 + 50 / math.sqrt(n), "the two are not filtering the same model"
    works = [lambda run=run: float(run(0)) for run in (ours, theirs)]
    a, b = side_by_side(*works, rounds=5 if n > 10**4 else 15) * 1e6 / STEPS
    return name, threshold, f"{n:,}", f"{a:,.0f}", against, f"{b:,.0f}", f"{b / a:.2f}"


def our_filter(y, name, threshold, n, seed):
    options = {"estimator": OURS[name], "ess_threshold": threshold, "rng": seed}
    return smcvar.particle_filter(MODEL, y, n, **options).log_likelihood.value[-1]


def plain_loop(y, threshold, n, seed):
    """What a NumPy user would write by hand: the means and the log-likelihood, with no checks."""
    rng, (phi, beta, sigma) = np.random.default_rng(seed), (MODEL.phi, MODEL.beta, MODEL.sigma)
    x = rng.normal(0, sigma / math.sqrt(1 - phi**2), n)
    w, means, total = np.full(n, 1 / n), np.empty(len(y)), 0.0
    for t, one in enumerate(y):
        if t:
            if 1 / (w @ w) < threshold * n or threshold == 1:
                places = (rng.random() + np.arange(n)) / n
                x, w = (
                    x[np.minimum(np.searchsorted(np.cumsum(w), places), n - 1)],
                    np.full(n, 1 / n),
                )
            x = phi * x + sigma * rng.standard_normal(n)
        fit = -0.5 * (x + (one / beta) ** 2 * np.exp(-x))
        top = fit.max()
        w = w * np.exp(fit - top)
        mass = w.sum()
        w /= mass
        means[t], total = w @ x, total + top + math.log(mass / beta / math.sqrt(2 * math.pi))
    return total


def against_plain_loop():
    y = returns(STEPS)
    print(Library())
    cases = [("default", 0.5, n) for n in (100, 10**3, 10**4)]
    for case in [*cases, ("default", 1, 10**3), ("`estimator=None`", 0.5, 10**3)]:
        theirs = partial(plain_loop, y, *case[1:])
        yield compare(*case, partial(our_filter, y, *case), "the plain loop", theirs)
    print(f"Calls of our own functions a step, by default at N = 1000: {calls_a_step(y):.0f}")


def calls_a_step(y):
    profile = cProfile.Profile()
    profile.runcall(our_filter, y, "default", 0.5, 1000, 0)
    home = str(Path(smcvar.__file__).parent)
    calls = pstats.Stats(profile).stats.items()
    return sum(x[1] for (file, *_), x in calls if file.startswith(home)) / len(y)


def against_particles():
    import particles
    from particles import state_space_models, variance_estimators

    y = returns(STEPS)
    model = state_space_models.StochVol(
        mu=2 * math.log(MODEL.beta), rho=MODEL.phi, sigma=MODEL.sigma
    )

    def bare(threshold, n, seed, **options):
        bootstrap = state_space_models.Bootstrap(ssm=model, data=y)
        smc = particles.SMC(fk=bootstrap, N=n, ESSrmin=threshold, **options)
        smc.run()
        return smc.logLt

    class OneLag(variance_estimators.Lag_based_var):
        """The package's collector estimates the variance at every lag. One is the same work."""

        def fetch(self, smc):
            ancestors = smc.hist.compute_trajectories()[0]
            return variance_estimators.var_estimate(smc.W, smc.X, ancestors)

    def lagged(*case):
        return bare(*case, collect=[OneLag()], store_history=21)

    print(f"{Library()}; particles {version('particles')}")
    cases = [("default", 0.5, n) for n in (10**3, 10**4, 10**5)]
    cases += [("default", 1, 10**3), ("default", 1, 10**5), ("`Sweep()`", 1, 10**3)]
    cases += [("`estimator=None`", 0.5, n) for n in (100, 10**5)]
    for case in cases:
        yield compare(*case, partial(our_filter, y, *case), "`particles`", partial(bare, *case[1:]))
    case = "default", 0.5, 10**5
    against = "`particles` with a variance at lag 20"
    yield compare(*case, partial(our_filter, y, *case), against, partial(lagged, *case[1:]))


def smoothing_against_particles(steps=100):
    """Every marginal of a two-dimensional state. The peer draws N paths, by one MCMC step each."""
    import particles
    from particles import kalman, state_space_models

    eye = np.eye(2)
    model = smcvar.models.LinearGaussian(0.8 * eye, 0.5)
    y = smcvar.simulate(model, steps, rng=1)[1]
    truth = smcvar.exact.kalman(model, y).smoothed_mean
    same = kalman.MVLinearGauss(F=0.8 * eye, G=eye, covX=0.5 * eye, covY=eye, cov0=eye)

    def ours(name, n, seed):
        return smcvar.smooth(model, y, n, rng=seed, **SMOOTHERS[name]).value

    def theirs(n, seed):
        np.random.seed(seed)  # noqa: NPY002 (the peer draws from the global generator)
        bootstrap = state_space_models.Bootstrap(ssm=same, data=y)
        smc = particles.SMC(fk=bootstrap, N=n, store_history=True)
        smc.run()
        return np.array([x.mean(axis=0) for x in smc.hist.backward_sampling_mcmc(n)])

    print(f"{Library()}; particles {version('particles')}")
    for n, runs in ((1000, 40), (20_000, 10)):
        works = [partial(theirs, n), *(partial(ours, name, n) for name in SMOOTHERS)]
        peer, *times = side_by_side(*(partial(work, 0) for work in works), rounds=9) * 1e6 / steps
        peer_error, *errors = (
            np.mean([(work(seed) - truth) ** 2 for seed in range(runs)]) ** 0.5 for work in works
        )
        for name, time, error in zip(SMOOTHERS, times, errors, strict=True):
            speeds = f"{time:,.0f}", f"{peer:,.0f}", f"{peer / time:.2f}"
            yield name, f"{n:,}", *speeds, f"{error:.4f}", f"{peer_error:.4f}"


def jax_filters():
    """By name, functions of (threshold, N, key, observations) that give the log-likelihood.

    They return nothing else, so the compiler may drop the particles and the means.
    """
    import cuthbert
    import jax
    import jax.numpy as jnp
    import smcx
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    normal, scale = jax.random.normal, MODEL.sigma / math.sqrt(1 - MODEL.phi**2)

    def move(key, x):
        return MODEL.phi * x + MODEL.sigma * normal(key, x.shape)

    def with_smcx(threshold, n, key, y):
        return smcx.bootstrap_filter(
            key,
            lambda key, n: scale * normal(key, (n, 1)),
            move,
            lambda y, x: MODEL.log_observation(0, x[0], y[0]),
            y[:, None],
            n,
            resampling_threshold=threshold,
            store_history=False,
        ).marginal_loglik

    def with_cuthbert(threshold, n, key, y):
        built = particle_filter.build_filter(
            lambda key: scale * normal(key),
            lambda key, x, y: move(key, x),
            lambda x_prev, x, y: MODEL.log_observation(0, x, y),
            n,
            adaptive.ess_decorator(systematic.resampling, threshold),
        )
        first, rest = jax.random.split(key)
        states = cuthbert.filter(built, y, built.init_prepare(key=first), key=rest)
        return states.log_normalizing_constant[-1]

    def with_scan(threshold, n, key, y):
        equal = jnp.full(n, -math.log(n))

        def step(cloud, inputs):
            (x, log_weights), (key, y) = cloud, inputs
            weights, (first, second) = jnp.exp(log_weights), jax.random.split(key)

            def resample():
                places = (jnp.arange(n) + jax.random.uniform(first)) / n
                return x.at[jnp.searchsorted(jnp.cumsum(weights), places)].get(mode="clip"), equal

            x, log_weights = jax.lax.cond(
                1 / (weights @ weights) < threshold * n, resample, lambda: cloud
            )
            x = move(second, x)
            log_weights = log_weights + MODEL.log_observation(0, x, y)
            increment = jax.nn.logsumexp(log_weights)
            return (x, log_weights - increment), increment

        keys = jax.random.split(key, len(y) + 1)
        return jax.lax.scan(step, (scale * normal(keys[0], (n,)), equal), (keys[1:], y))[1].sum()

    return {"`smcx`": with_smcx, "`cuthbert`": with_cuthbert, "a plain `lax.scan`": with_scan}


def against_jax():
    import jax

    library, filters = Library("jax", dtype="float32"), jax_filters()
    y = library.array(returns(STEPS))
    print(f"{library}; smcx {version('smcx')}; cuthbert {version('cuthbert')}")
    cases = [("default", 0.5, n, "`smcx`") for n in (10**3, 10**4, 10**5)]
    cases += [("default", 1, 10**4, "`smcx`"), ("default", 0.5, 10**4, "a plain `lax.scan`")]
    cases += [("`estimator=None`", 0.5, 10**4, peer) for peer in filters]
    for *case, peer in cases:
        program = jax.jit(partial(filters[peer], *case[1:]))

        def theirs(seed, program=program):
            return program(jax.random.key(seed), y)

        yield compare(*case, partial(our_filter, y, *case), peer, theirs)


if __name__ == "__main__":
    quiet()
    print(hardware())
    header, rows = {
        "plain": (HEADER, against_plain_loop),
        "particles": (HEADER, against_particles),
        "smoothing": (SMOOTHING_HEADER, smoothing_against_particles),
        "jax": (HEADER, against_jax),
    }[sys.argv[1]]
    table(header, list(rows()))
