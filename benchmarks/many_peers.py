"""Many filters at once, with their variances, against others' filters without any.

`python many_peers.py lockstep|pypomp`. The filters run the paper's model over 500 steps, each at
its own parameters. Our time includes the probe. Compiling is left out on both sides.
"""

import math
import sys
from functools import partial
from importlib.metadata import version

import numpy as np
from harness import MODEL, Library, hardware, quiet, returns, side_by_side, table
from peers import STEPS, plain_loop

import smcvar

HEADER = ["our run", "N", "filters a second", "against", "filters a second", "relative speed"]


class Volatility:
    """The paper's model, as a user would write it."""

    def __init__(self, phi, beta, sigma):
        self.phi, self.beta, self.sigma = phi, beta, sigma
        self.constant = -math.log(beta * math.sqrt(2 * math.pi))

    def sample_initial(self, rng, n):
        return self.sigma / (1 - self.phi**2) ** 0.5 * rng.normal(n)

    def sample_transition(self, rng, t, x_prev):
        return self.phi * x_prev + self.sigma * rng.normal(x_prev.shape)

    def log_observation(self, t, x, y):
        return self.constant - 0.5 * (x + (y / self.beta) ** 2 * np.exp(-x))


class OnlyNumbers(Volatility):
    def log_observation(self, t, x, y):
        constant = -math.log(self.beta * math.sqrt(2 * math.pi))
        return constant - 0.5 * (x + (y / self.beta) ** 2 * np.exp(-x))


def points(count):
    """Parameters within 1% of the paper's."""
    factors = np.random.default_rng(0).uniform(0.99, 1.01, (count, 3))
    values = factors * [MODEL.phi, MODEL.beta, MODEL.sigma]
    return [dict(zip(("phi", "beta", "sigma"), row, strict=True)) for row in values.tolist()]


def row(name, n, ours, against, theirs):
    """Each of the two works returns the log-likelihoods of some filters."""
    found = ours(), theirs()
    gap = np.median(found[0]) - np.median(found[1])
    assert abs(gap) < 1 + 100 / n, "the two are not filtering the same model"
    a, b = [len(x) for x in found] / side_by_side(ours, theirs, rounds=3)
    return name, f"{n:,}", f"{a:,.0f}", against, f"{b:,.0f}", f"{a / b:.1f}"


def ours(make_model, y, count, n, **options):
    chosen = points(count)
    return lambda: np.asarray(
        smcvar.log_likelihood(make_model, y, chosen, n, rng=0, **options).value
    )


def against_plain_loop():
    y = returns(STEPS)
    print(Library())
    for name, make_model, count, n in [
        ("a model that takes arrays", Volatility, 2000, 100),
        ("a model that takes arrays", Volatility, 400, 1000),
        ("a model that takes only numbers", OnlyNumbers, 320, 100),
    ]:

        def theirs(n=n):
            return [plain_loop(y, 0.5, n, seed) for seed in range(100)]

        yield row(name, n, ours(make_model, y, count, n), "the plain loop", theirs)


def pomp_model(y, start):
    """The paper's model in pypomp, with the faster, vectorised form of its transition."""
    import jax
    import jax.numpy as jnp
    import pandas
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"x": theta_["sigma"] / jnp.sqrt(1 - theta_["phi"] ** 2) * jax.random.normal(key)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        noise = jax.random.normal(key, X_["x"].shape)
        return {"x": theta_["phi"] * X_["x"] + theta_["sigma"] * noise}

    def dmeas(Y_, X_, theta_, covars, t):
        square = (Y_["y"] / theta_["beta"]) ** 2 * jnp.exp(-X_["x"])
        return -0.5 * (X_["x"] + square + math.log(2 * math.pi)) - jnp.log(theta_["beta"])

    table = pandas.DataFrame({"y": y}, index=np.arange(1.0, len(y) + 1))
    theta = pypomp.PompParameters([start])
    return pypomp.Pomp(table, theta, ["x"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)


def against_pypomp():
    """Its threshold is on the ratio of the weights, so only 1 is the same as ours."""
    import jax
    from pypomp import functional

    library, y = Library("jax", dtype="float32"), returns(STEPS)
    print(f"{library}; pypomp {version('pypomp')}")
    struct = pomp_model(y, points(1)[0]).to_struct()
    for count, n in (1000, 100), (128, 1000):
        thetas = library.array([[x[name] for name in struct.param_names] for x in points(count)])
        keys = jax.random.split(jax.random.key(0), (count, 1))
        program = jax.jit(partial(functional.pfilter, struct, J=n))

        def theirs(program=program, thetas=thetas, keys=keys):
            return np.asarray(program(thetas, keys=keys)["logLik"]).ravel()

        for name, threshold in ("resampling at every step", 1), ("default", 0.5):
            work = ours(type(MODEL), library.array(y), count, n, ess_threshold=threshold)
            yield row(name, n, work, "pypomp, at every step", theirs)


if __name__ == "__main__":
    quiet()
    print(hardware())
    table(HEADER, list({"lockstep": against_plain_loop, "pypomp": against_pypomp}[sys.argv[1]]()))
