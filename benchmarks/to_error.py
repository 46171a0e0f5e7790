"""Seconds until a log-likelihood has a given standard error: 1,000 steps of the paper's model.

`python to_error.py particles|pypomp`. Our time is the whole call, which learns a guide and chooses
N. A peer is told its N for nothing: its time is read off its errors at several N, and beyond the
largest the variance is taken to fall like 1 / N.
"""

import math
import sys
import time
from functools import partial

import numpy as np
from harness import MODEL, Library, hardware, quiet, returns, table
from many_peers import Volatility, pomp_model

import smcvar

Y, ERRORS, SIZES, RUNS = returns(1000), (0.1, 0.01), (256, 1024, 4096, 16384), 30
POINT = {"phi": MODEL.phi, "beta": MODEL.beta, "sigma": MODEL.sigma}
TRUTH = smcvar.exact.log_likelihood(MODEL, Y, grid=np.linspace(-5, 5, 400)).value[-1]


def measured(run, runs=RUNS):
    """The root mean square error of some runs, and the seconds of one."""
    run(runs)
    began, values = time.perf_counter(), [float(run(seed)) for seed in range(runs)]
    return np.sqrt(np.mean((np.array(values) - TRUTH) ** 2)), (time.perf_counter() - began) / runs


def ours():
    def run(tolerance, seed):
        return smcvar.log_likelihood(Volatility, Y, POINT, tolerance=tolerance, rng=seed).value

    found = [measured(partial(run, x), 6) for x in ERRORS]
    print("Our errors, as seen:", *(f"{error:.2g}" for error, _ in found))
    return "`log_likelihood`", *(f"{seconds:.2g}" for _, seconds in found)


def theirs(name, run):
    found = []
    for n in SIZES:
        found.append(measured(partial(run, n)))
        if found[-1][0] < min(ERRORS):
            break
    found.append((found[-1][0] / 1e3, found[-1][1] * 1e6))
    errors, seconds = np.log(sorted(found)).T
    needed = np.exp(np.interp(np.log(ERRORS), errors, seconds))
    return name, *(f"{float(f'{x:.2g}'):g}" for x in needed)


def against_particles():
    import particles
    from particles import state_space_models as models

    model = models.StochVol(mu=2 * math.log(MODEL.beta), rho=MODEL.phi, sigma=MODEL.sigma)

    def run(kind, qmc, n, seed):
        smc = particles.SMC(fk=kind(ssm=model, data=Y), N=n, qmc=qmc, collect="off")
        smc.run()
        return smc.logLt

    yield theirs("`particles`", partial(run, models.Bootstrap, False))
    yield theirs("`particles`, guided by hand", partial(run, models.GuidedPF, False))
    yield theirs("`particles`, quasi-Monte Carlo", partial(run, models.Bootstrap, True))


def against_pypomp():
    import jax
    from pypomp import functional

    library, struct = Library("jax", dtype="float32"), pomp_model(Y, POINT).to_struct()
    theta = library.array([[POINT[name] for name in struct.param_names]])
    program = jax.jit(partial(functional.pfilter, struct, theta), static_argnames="J")

    def run(n, seed):
        return program(J=n, keys=jax.random.split(jax.random.key(seed), (1, 1)))["logLik"][0, 0]

    yield theirs("pypomp, once compiled", run)


if __name__ == "__main__":
    quiet()
    print(hardware())
    peers = {"particles": against_particles, "pypomp": against_pypomp}[sys.argv[1]]
    table(["filter", *(f"seconds to ± {x}" for x in ERRORS)], [ours(), *peers()])
