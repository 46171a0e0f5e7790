"""`Genealogy` against the `particles` package, on that package's own particles."""

import numpy as np
import pytest
from support import close, data, tiny

import smcvar

particles = pytest.importorskip("particles")
from particles import state_space_models, variance_estimators  # noqa: E402


@tiny
def test_the_same_variances():
    np.random.seed(0)  # noqa: NPY002 (it draws from the global generator)
    y = data(smcvar.models.StochasticVolatility(), 30)
    wanted = [variance_estimators.Var(), variance_estimators.Lag_based_var()]
    smc = particles.SMC(
        fk=state_space_models.Bootstrap(ssm=state_space_models.StochVol(), data=y),
        N=500, resampling="multinomial", ESSrmin=1.1, collect=wanted, store_history=6,
    )  # fmt: skip
    trackers = {lag: smcvar.Tracker(smcvar.Genealogy(lag)) for lag in (None, 0, 2, 5)}
    for t in range(len(y)):
        next(smc)
        for lag, tracker in trackers.items():
            tracker.update(smc.X, smc.wgts.lw, smc.A if t else None)
            theirs = (
                smc.summaries.var[t] if lag is None else smc.summaries.lag_based_var[t][min(lag, t)]
            )
            close(tracker.estimate().std_error ** 2, theirs)
