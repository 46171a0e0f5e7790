"""Every library gives NumPy's numbers."""

import numpy as np
import pytest
from support import MODELS, SCALAR, data, feed, host, recorded, same_estimate, tiny

import smcvar
from smcvar import Backward, Genealogy, Paris, Sweep, TermByTerm

pytestmark = tiny
N = 200
PRODUCTS = smcvar.Additive(lambda t, x_prev, x: x_prev * x)


@pytest.mark.parametrize(
    ("state", "options"),
    [
        ("scalar", {}),
        ("scalar", {"estimator": Backward(), "ess_threshold": 1}),
        ("scalar", {"estimator": Paris(sampler="rejection")}),
        ("scalar", {"estimator": TermByTerm("paris")}),
        (
            "scalar",
            {"resampling": "residual", "proposal": SCALAR.optimal_proposal(look_ahead=True)},
        ),
        ("vector", {"resampling": "systematic"}),
        ("chain", {"estimator": Genealogy(None), "resampling": "stratified"}),
    ],
    ids=lambda x: str(x)[:50],
)
def test_filters_given_the_same_generator(lib, state, options):
    y = data(MODELS[state])
    found, wanted = (
        smcvar.particle_filter(
            MODELS[state], ys, N, predicted=True, rng=np.random.default_rng(0), **options
        )
        for ys in (lib.array(y), y)
    )
    for name in ("filtered", "predicted", "log_likelihood"):
        same_estimate(getattr(found, name), getattr(wanted, name), 1e-9)
    assert np.array_equal(host(found.filtered.reliable), wanted.filtered.reliable)


def test_filters_in_lockstep_given_the_same_generator(lib):
    y, points = data(SCALAR, 18), [{"transition_matrix": phi} for phi in (0.3, 0.5, 0.7, 0.9)]
    y[5] = np.nan
    found, wanted = (
        smcvar.log_likelihood(type(SCALAR), panel, points, N, rng=np.random.default_rng(0))
        for panel in (smcvar.Panel([ys, ys[:3]]) for ys in (lib.array(y), y))
    )
    same_estimate(found, wanted, 1e-9)
    assert np.array_equal(host(found.reliable), wanted.reliable)


@pytest.mark.parametrize("arguments", [(), (PRODUCTS,)], ids=["smooth", "smooth_online"])
@pytest.mark.parametrize("state", ["scalar", "vector"])
def test_smoothers_given_the_same_generator(lib, state, arguments):
    model, run = MODELS[state], smcvar.smooth_online if arguments else smcvar.smooth
    y = data(model)
    found, wanted = (
        run(model, ys, N, *arguments, rng=np.random.default_rng(0)) for ys in (lib.array(y), y)
    )
    same_estimate(found, wanted, 1e-9)


@pytest.mark.parametrize("kind", [Sweep(), Backward(), TermByTerm(), Genealogy(), PRODUCTS])
def test_float32_given_the_same_particles(lib, kind):
    make = smcvar.SmoothingTracker if kind is PRODUCTS else smcvar.Tracker
    found, wanted = (
        feed(
            make(kind, log_transition=SCALAR.log_transition, rng=np.random.default_rng(0)),
            recorded(SCALAR, N, 15),
            *where,
        ).estimate()
        for where in ((lib, "float32"), ())
    )
    assert found.std_error.dtype == lib.xp.float32
    np.testing.assert_allclose(host(found.asymptotic_variance), wanted.asymptotic_variance, 1e-3)
