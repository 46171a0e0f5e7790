"""The filter against other packages, on the paper's model: `python peers.py particles|cuthbert`.

All resample multinomially when the effective sample size falls below N / 2.
"""

import math
import sys
from importlib.metadata import version

import numpy as np
from harness import MODEL, Library, hardware, quiet, returns, side_by_side, table

import smcvar

STEPS = 200
HEADER = ["work", "ms a step", "against", "ms a step", "times faster"]


def row(work, ours, against, theirs):
    ms = [f"{1e3 * x / STEPS:.3g}" for x in (ours, theirs)]
    return work, ms[0], against, ms[1], f"{theirs / ours:.1f}"


def against_particles(n=100_000):
    import particles
    from particles import state_space_models, variance_estimators

    y = returns(STEPS)
    model = state_space_models.StochVol(
        mu=2 * math.log(MODEL.beta), rho=MODEL.phi, sigma=MODEL.sigma
    )

    def theirs(**options):
        bootstrap = state_space_models.Bootstrap(ssm=model, data=y)
        smc = particles.SMC(fk=bootstrap, N=n, resampling="multinomial", ESSrmin=0.5, **options)
        smc.run()
        return smc.logLt

    def lagged():
        wanted = [variance_estimators.Lag_based_var(phi=lambda x: x)]
        return theirs(collect=wanted, store_history=21)

    def ours(estimator):
        return smcvar.particle_filter(MODEL, y, n, estimator=estimator, rng=0).log_likelihood.value[
            -1
        ]

    assert abs(ours(None) - theirs()) < 0.5, "the two are not filtering the same model"
    times = side_by_side(lambda: ours("auto"), lagged, lambda: ours(None), theirs, rounds=10)
    print(f"{Library()}; particles {version('particles')}")
    yield row("default, N = 10⁵", times[0], "`particles` with `Lag_based_var`, lag 20", times[1])
    yield row("`estimator=None`, N = 10⁵", times[2], "`particles`, bare", times[3])
    yield row("default, N = 10⁵", times[0], "`particles`, bare", times[3])


def against_cuthbert():
    import cuthbert
    import jax
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, multinomial

    library = Library("jax", dtype="float32")
    y, key = library.array(returns(STEPS)), jax.random.key(0)
    scale = MODEL.sigma / math.sqrt(1 - MODEL.phi**2)
    print(f"{library}; cuthbert {version('cuthbert')}")
    for n in (10_000, 100_000):
        built = particle_filter.build_filter(
            lambda key: scale * jax.random.normal(key),
            lambda key, x, y: MODEL.phi * x + MODEL.sigma * jax.random.normal(key),
            lambda x_prev, x, y: MODEL.log_observation(0, x, y),
            n,
            adaptive.ess_decorator(multinomial.resampling, 0.5),
        )

        @jax.jit
        def theirs(key, y, built=built):
            first, rest = jax.random.split(key)
            states = cuthbert.filter(built, y, built.init_prepare(key=first), key=rest)
            return states.log_normalizing_constant  # so the compiler need not keep the particles

        def ours(n=n):
            return smcvar.particle_filter(MODEL, y, n, estimator=None, rng=key).log_likelihood.value

        typical = np.median([theirs(jax.random.key(seed), y)[-1] for seed in range(5)])
        assert abs(ours()[-1] - typical) < 1, "the two are not filtering the same model"
        times = side_by_side(
            lambda: library.wait(ours()), lambda: library.wait(theirs(key, y)), rounds=15
        )
        yield row(f"`estimator=None`, N = {n:,}", times[0], "`cuthbert`, compiled", times[1])


if __name__ == "__main__":
    quiet()
    print(hardware())
    rows = list({"particles": against_particles, "cuthbert": against_cuthbert}[sys.argv[1]]())
    table(HEADER, rows)
