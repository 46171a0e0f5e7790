"""A size that cannot fit is refused by name, before it is allocated."""

import tracemalloc

import numpy as np
import pytest
from support import SCALAR, VECTOR, data

import smcvar
from smcvar import Backward, Genealogy, Marginal, ParticleFilter, Quantiles, Sweep
from smcvar._backend import backend_of

Y, PAIRS, LONG = data(SCALAR, 30), data(VECTOR, 30), np.zeros(5000)
LEVELS = Quantiles(np.linspace(0.1, 0.9, 10**4))


def run(n=1000, y=Y, **options):
    return lambda: smcvar.particle_filter(SCALAR, y, n, **options)


def tracked(estimator="auto", values=None):
    tracker = smcvar.Tracker(estimator, log_transition=SCALAR.log_transition)
    tracker.update(np.linspace(0, 1, 20_000), np.zeros(20_000))
    return tracker.estimate(values)


@pytest.mark.parametrize(
    ("setting", "call"),
    [
        ("n_particles", run(10**9)),
        ("n_particles", run(10**9, estimator=None)),
        ("n_particles", lambda: ParticleFilter(SCALAR, 10**9).step(0.0)),
        ("n_particles", lambda: smcvar.smooth_online(SCALAR, Y, 10**9, Marginal(0))),
        ("n_particles", lambda: smcvar.fit(lambda a: SCALAR, Y, {"a": 0.0}, n_particles=10**9)),
        ("draws=1000000", run(estimator=Sweep(10**6))),
        ("draws=1000000", run(estimator=smcvar.Paris(10**6))),
        ("draws=1000000", lambda: smcvar.smooth(VECTOR, PAIRS, 1000, draws=10**6)),
        ("draws=1000000", lambda: tracked(Sweep(10**6))),
        ("max_lag of 10000000", run(estimator=Sweep(max_lag=10**7))),
        ("lag of 10000000", run(estimator=Genealogy(10**7))),
        ("lag of 100000000", lambda: tracked(Genealogy(10**8))),
        ("rank=1000000", run(estimator=Backward(10**6))),
        ("10000 levels", run(10**5, function=LEVELS)),
        ("10000 levels", run(y=LONG, function=LEVELS)),
        ("10000 levels", lambda: smcvar.smooth(SCALAR, LONG, 1000, function=LEVELS)),
        ("10000 levels", lambda: tracked(values=LEVELS)),
        ("n_steps", lambda: smcvar.simulate(SCALAR, 10**10)),
    ],
)
def test_a_size_that_cannot_fit_is_refused_before_it_is_allocated(setting, call, monkeypatch):
    monkeypatch.setattr(type(backend_of(Y)), "memory", lambda self: 6 * 10**9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{setting}.* GB of memory"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2 * 10**7
    finally:
        tracemalloc.stop()
