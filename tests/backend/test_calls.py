"""At small N a Python call costs more than its arithmetic, so a model's tools must make few."""

import sys

import numpy as np
import pytest

import smcvar
from smcvar._backend import backend_of, make_key


def calls_of(function, *arguments):
    modules, before = [], sys.getprofile()

    def record(frame, event, _):
        if event == "call":
            modules.append(frame.f_globals.get("__name__", ""))

    function(*arguments)  # the first draw seeds the generator
    sys.setprofile(record)
    try:
        function(*arguments)
    finally:
        sys.setprofile(before)
    return sum(name.startswith("smcvar.") for name in modules)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_normal_draws_and_densities_make_few_calls(dtype):
    x = np.zeros(5, dtype)
    rng = smcvar.Random._from_key(*make_key(0, backend_of(x)))
    assert 0 < calls_of(rng.normal, x, 2) <= 6
    assert 0 < calls_of(rng.normal, x.shape) <= 6
    assert 0 < calls_of(smcvar.log_density.normal, np.int64(1), x, 2) <= 4
    assert smcvar.log_density.normal(np.int64(1), x, 2).dtype == dtype
