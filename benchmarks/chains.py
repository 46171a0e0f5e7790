"""Effective draws a second: `posterior` from nothing, against PMMH that has been given everything.

`python chains.py particles|pypomp`. The model is the paper's, over 1,000 steps, with flat priors on
phi and sigma. A chain starts at the mode, with the ideal random-walk step from the true covariance,
and is shown at the best of its N. Our time includes all the adapting, and on JAX the compiling is
shown both ways.
"""

import math
import sys
import time
from importlib.metadata import version

import numpy as np
from harness import MODEL, Library, hardware, quiet, table
from many_peers import Volatility, pomp_model
from scipy import stats

import smcvar

TRUE, WIDEST = smcvar.models.StochasticVolatility(0.8, MODEL.beta, 0.7), 2.0
Y = smcvar.simulate(TRUE, 1000, rng=0)[1]
PRIORS = {"phi": stats.uniform(0, 1), "sigma": stats.uniform(0, WIDEST)}
HEADER = ["sampler", "N", "effective draws", "seconds", "draws a second"]


def make_model(phi, sigma):
    return Volatility(phi, MODEL.beta, sigma)


def built_in(phi, sigma):
    return type(MODEL)(phi, MODEL.beta, sigma)


def row(name, n, draws, seconds):
    return name, n, f"{draws:,.0f}", f"{seconds:.1f}", f"{draws / seconds:.1f}"


def ours(name, model, y, seeds, tolerance=0.05):
    """The effective draws are those of the worse parameter's mean."""
    began, found = (
        time.perf_counter(),
        [smcvar.posterior(model, y, PRIORS, tolerance=tolerance, rng=x) for x in seeds],
    )
    draws = sum(min((x.std[k] / float(x.mean[k].std_error)) ** 2 for k in PRIORS) for x in found)
    return row(name, found[-1]._n, draws, time.perf_counter() - began), found[-1]


def effective_draws(chains):
    """For chains of shape (chains, steps, parameters), by Geyer's initial positive sequence."""
    centred, steps = chains - chains.mean(axis=(0, 1)), chains.shape[1]
    power = abs(np.fft.rfft(centred, 2 * steps, axis=1)) ** 2
    covariances = np.fft.irfft(power, axis=1)[:, : steps // 2 * 2].mean(axis=0)
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1
    return chains.shape[0] * steps / times.max()


def tuning(found):
    """The posterior's mode and the ideal step's covariance (Sherlock and others, 2015)."""
    draws = np.array(list(found.sample(4000, rng=0).values()), float)
    return draws[:, stats.gaussian_kde(draws)(draws).argmax()], 2.562**2 / 2 * np.cov(draws)


def against_particles(steps=1500):
    from particles import distributions, mcmc, state_space_models

    print(f"{Library()}; particles {version('particles')}")
    line, found = ours("`posterior`", make_model, Y, range(4))
    yield line
    yield ours("`posterior`, to a tolerance of 0.015", make_model, Y, [0], 0.015)[0]

    class Model(state_space_models.StochVol):
        def __init__(self, phi, sigma):
            super().__init__(mu=2 * math.log(MODEL.beta), rho=phi, sigma=sigma)

    laws = {"phi": distributions.Uniform(0, 1), "sigma": distributions.Uniform(0, WIDEST)}
    prior, (mode, step) = distributions.StructDist(laws), tuning(found)
    start = np.array([tuple(mode)], prior.dtype)
    for n in 500, 1000:  # these tie, and twice as many again are slower
        options = {"theta0": start, "adaptive": False, "rw_cov": step, "niter": steps, "Nx": n}
        chain, began = mcmc.PMMH(ssm_cls=Model, prior=prior, data=Y, **options), time.perf_counter()
        chain.run()
        draws = np.stack([chain.chain.theta[name] for name in PRIORS], axis=1)
        yield row("`particles`", n, effective_draws(draws[None]), time.perf_counter() - began)


def against_pypomp(steps=600, chains=4):
    import jax
    import jax.numpy as jnp
    from pypomp import functional, proposals

    library = Library("jax", dtype="float32")
    print(f"{library}; pypomp {version('pypomp')}")
    yield ours("`posterior`, with its compiling", built_in, library.array(Y), [0])[0]
    line, found = ours("`posterior`, compiled", built_in, library.array(Y), [0, 0, 0])
    yield line
    mode, step = tuning(found)
    start = dict(zip(PRIORS, mode.tolist(), strict=True)) | {"beta": MODEL.beta}
    struct = pomp_model(Y, start).to_struct()
    places = [struct.param_names.index(name) for name in PRIORS]
    thetas = library.array([[start[name] for name in struct.param_names]] * chains)

    def prior(theta_):
        phi, sigma = theta_["phi"], theta_["sigma"]
        return jnp.where((phi > 0) & (phi < 1) & (sigma > 0) & (sigma < WIDEST), 0.0, -jnp.inf)

    walk = proposals.MVNRWFull(step, list(PRIORS))
    for n in 500, 1000:
        keys = jax.random.split(jax.random.key(n), chains)
        program = jax.jit(
            lambda x, keys, n=n: functional.pmcmc(struct, x, walk, n, steps, keys, dprior=prior)
        )
        program = program.lower(thetas, keys).compile()
        began = time.perf_counter()
        draws = np.asarray(program(thetas, keys)[2])[..., places]
        yield row("pypomp, compiled", n, effective_draws(draws), time.perf_counter() - began)


if __name__ == "__main__":
    quiet()
    print(hardware())
    table(HEADER, {"particles": against_particles, "pypomp": against_pypomp}[sys.argv[1]]())
