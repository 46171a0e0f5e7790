"""Each public function says what it takes and gives, and its examples run."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest

import smcvar


def public(module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield from (
            public(thing) if inspect.ismodule(thing) else [(f"{module.__name__}.{name}", thing)]
        )


THINGS = dict(public(smcvar))


@pytest.mark.parametrize(
    "name",
    [name for name, x in THINGS.items() if inspect.isfunction(x) or ">>>" in (x.__doc__ or "")],
)
def test_docstring(name):
    text = inspect.getdoc(THINGS[name])
    if inspect.isfunction(THINGS[name]):
        assert all(f"{title}\n---" in text for title in ("Parameters", "Returns", "Examples"))
    test = doctest.DocTestParser().get_doctest(text, {"smcvar": smcvar, "np": np}, name, None, None)
    found = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert found.attempted
    assert not found.failed
