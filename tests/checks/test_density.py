"""A `log_transition` that is not the sampler's is found, and nothing that it spoils is trusted."""

import checks
import numpy as np
import pytest
from support import SCALAR, Walk, close, data, host, op_by_op, same_estimate, within_bars

import smcvar
from smcvar import Genealogy, ReliabilityWarning, Sweep

WRONG = checks.wrong_models()
FOUND = "log_transition is not the density"


def wrong(name, length=12):
    model, density = WRONG[name]
    return checks.Users(model, log_transition=density), data(model, length, seed=1), model


@pytest.mark.parametrize(
    ("name", "component"), [("a constant left out", 1), ("a position left out", 0)]
)
@op_by_op
def test_the_default_names_the_component_and_is_right(lib, name, component):
    model, y, exact = wrong(name)
    with pytest.warns(ReliabilityWarning, match=f"component {component} .* trace the genealogy"):
        found = smcvar.particle_filter(model, lib.array(y), 3000, rng=0).filtered
    assert host(found.reliable).all()
    within_bars(found, smcvar.exact.kalman(exact, y).filtered_mean)


def test_a_default_sweep_goes_on_along_the_genealogy(lib):
    model, y, _ = wrong("a constant left out")
    options = {"ess_threshold": 1, "rng": 0}
    with pytest.warns(ReliabilityWarning, match=FOUND):
        found = smcvar.particle_filter(model, lib.array(y), 2000, **options)
    traced = smcvar.particle_filter(model, lib.array(y), 2000, estimator=Genealogy(), **options)
    same_estimate(found.filtered, traced.filtered)
    same_estimate(found.log_likelihood, traced.log_likelihood)
    assert host(found.filtered.reliable)[3:].all()


@pytest.mark.parametrize("name", ["arguments swapped", "twice the variance", "half the variance"])
def test_what_relied_on_it_is_flagged(name):
    model, y, _ = wrong(name)
    for run in (
        lambda: smcvar.smooth(model, y, 2000, rng=0),
        lambda: smcvar.smooth_online(model, y, 2000, smcvar.Marginal(0), rng=0),
        lambda: smcvar.particle_filter(model, y, 2000, estimator=Sweep(), rng=0).log_likelihood,
    ):
        with pytest.warns(ReliabilityWarning, match=f"unreliable: {FOUND}"):
            assert not run().reliable.any()


@op_by_op
def test_streams_and_trackers(lib):
    model, y, _ = wrong("a constant left out", 4)
    stream = smcvar.ParticleFilter(model, 1000, estimator=Sweep(), rng=0)
    auto, sweep = (
        smcvar.Tracker(x, log_transition=model.log_transition, rng=0) for x in ("auto", Sweep())
    )
    traced = smcvar.Tracker()

    def loop():
        for one in y:
            last = stream.step(lib.array(one))
            for tracker in (auto, sweep, traced):
                tracker.update(stream.particles, stream.log_weights, stream.ancestors)
        return last

    with pytest.warns(ReliabilityWarning, match=FOUND) as caught:
        assert not host(loop().filtered.reliable).any()
    assert len(caught) == 3
    assert not host(sweep.estimate().reliable).any()
    assert host(auto.estimate().reliable).all()
    same_estimate(auto.estimate(), traced.estimate())


@op_by_op
def test_the_check_never_changes_the_particles(lib):
    y = lib.array(data(SCALAR))
    checked, bare = (
        smcvar.ParticleFilter(Walk(), 1000, estimator=x, rng=0) for x in ("auto", None)
    )
    for t in range(y.shape[0]):
        checked.step(y[t]), bare.step(y[t])
        close(checked.particles, bare.particles, 0)
    # Two compiled programs may add up the same terms in different orders.
    runs = (smcvar.particle_filter(Walk(), y, 1000, estimator=x, rng=0) for x in ("auto", None))
    close(*(run.filtered.value for run in runs), 1e-15)


@pytest.mark.parametrize("first", range(0, 34, 17))
@pytest.mark.study
def test_no_false_alarm(first):
    assert not set().union(*(checks.right_run(seed, 2000) for seed in range(first, first + 17)))


def test_a_move_over_no_time_does_not_blame_the_ancestors():
    model = Walk(
        sample_transition=lambda rng, t, x: x, log_transition=lambda t, a, b: -((b - a) ** 2) / 0.0
    )
    with pytest.raises(ValueError, match=r"step 1.* over no time") as error:
        smcvar.particle_filter(model, np.zeros(3), 100, ess_threshold=1, rng=0)
    assert "ancestor" not in str(error.value)
