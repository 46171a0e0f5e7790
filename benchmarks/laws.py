"""The speed of the log-densities against SciPy's, and of JAX's counts against NumPy's."""

import math
import timeit
from functools import partial

import numpy as np
from harness import Library, hardware, quiet, seconds, table
from outbreak import IN_BED, Epidemic
from scipy import stats

import smcvar

RNG = np.random.default_rng(0)


def best(*works, number=20):
    """The least time of each, taken in turns."""
    times = [[timeit.timeit(work, number=number) for work in works] for _ in range(15)]
    return np.min(times, axis=0) / number


def densities():
    """A particle's state sets one parameter, or a beta law's mean."""
    x, vectors, covariance = RNG.normal(size=1000), RNG.normal(size=(1000, 4)), np.eye(4) + 0.3
    mean, a = np.exp(x + 3), 20 / (1 + np.exp(x))
    cases = {
        "normal": ((0.3, x, 2.0), stats.norm.logpdf),
        "lognormal": ((0.3, x, 2.0), stats.lognorm.logpdf, 0.3, 2.0, 0, np.exp(x)),
        "student_t": ((0.3, 4, x, 2.0), stats.t.logpdf),
        "gamma": ((3.0, 4, mean), stats.gamma.logpdf, 3.0, 4, 0, mean),
        "beta": ((0.3, a, 20 - a), stats.beta.logpdf),
        "multivariate_normal": (
            (vectors, np.zeros(4), covariance),
            stats.multivariate_normal.logpdf,
        ),
        "poisson": ((7, mean), stats.poisson.logpmf),
        "binomial": ((7, np.ceil(mean), 0.3), stats.binom.logpmf),
        "negative_binomial": ((7, mean, 3.0), stats.nbinom.logpmf, 7, 3.0, 3 / (3 + mean)),
        "beta_binomial": ((7, 30, a, 20 - a), stats.betabinom.logpmf),
    }
    for name, (given, peer, *others) in cases.items():
        times = best(
            partial(getattr(smcvar.log_density, name), *given), partial(peer, *others or given)
        )
        yield name, *(f"{1e6 * x:.0f}" for x in times)
    constant = math.log(2.0 * math.sqrt(2 * math.pi))
    bare = (
        partial(smcvar.log_density.normal, 0.3, x, 2.0),
        lambda: -0.5 * ((0.3 - x) / 2.0) ** 2 - constant,
    )
    yield "normal, against its bare formula", *(f"{1e6 * x:.1f}" for x in best(*bare))


def binomials(library, n=10_000):
    import jax

    draw = jax.jit(lambda key, trials, p: smcvar.Random(key, like=p).binomial(trials, p))
    for mean in 1, 10, 40, 100:
        trials = RNG.integers(400, 600, n)
        given = jax.random.key(0), library.array(trials), library.array(mean / trials)
        works = (
            (lambda x=given: library.wait(draw(*x))),
            partial(RNG.binomial, trials, mean / trials),
        )
        yield (
            f"binomial of mean {mean}, ns",
            *(f"{1e9 * x / n:.0f}" for x in best(*works, number=5)),
        )


def epidemic(library, n=10_000):
    import jax

    def run(y, rng):
        return smcvar.particle_filter(Epidemic(), y, n, rng=rng).log_likelihood.value

    program, given = jax.jit(run), (library.array(IN_BED), jax.random.key(0))
    compiling = seconds(lambda: library.wait(program(*given)))
    times = best(lambda: library.wait(program(*given)), partial(run, IN_BED, 0), number=1)
    yield "the epidemic, ms", *(f"{1e3 * x:.0f}" for x in times)
    yield "compiling it, s", f"{compiling:.1f}", ""


if __name__ == "__main__":
    quiet()
    print(hardware())
    table(["log-density", "smcvar, µs", "peer, µs"], densities())
    for dtype in "float64", "float32":
        library = Library("jax", dtype=dtype)
        table([str(library), "JAX", "NumPy"], [*binomials(library), *epidemic(library)])
