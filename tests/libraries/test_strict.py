"""A device that has no float64."""

import pytest
from support import MODELS, data, host, same_place, tiny

import smcvar

strict = pytest.importorskip("array_api_strict")


@tiny
@pytest.mark.parametrize("state", MODELS)
def test_a_device_without_float64(state):
    model = MODELS[state]
    y = strict.asarray(data(model).astype("float32"), device=strict.Device("no_float64"))
    estimators = ["auto", smcvar.Backward(), smcvar.Paris(), smcvar.TermByTerm()]
    found = [smcvar.particle_filter(model, y, 100, estimator=e, rng=0).filtered for e in estimators]
    found.append(smcvar.smooth(model, y, 100, rng=0))
    for estimate in found:
        assert same_place(estimate.std_error, y)
        assert host(estimate.value)[-1] == pytest.approx(host(found[0].value)[-1], abs=1e-5)
