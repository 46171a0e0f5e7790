"""A posterior and a profile as tables, pictures and ArviZ's data."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from analyses import Regression
from scipy import stats

import smcvar

U = np.column_stack([np.ones(8), np.linspace(-1, 1, 8)])
Y = smcvar.simulate(Regression(np.array([1.0, 0.5])), 8, inputs=U, rng=0)[1]


@pytest.fixture(scope="module")
def found():
    priors = {"b": stats.norm([0, 0], 2), "sigma": stats.uniform(0.5, 1)}
    yield smcvar.posterior(Regression, Y, priors, inputs=U, rng=0)
    plt.close("all")


def test_the_table(found):
    table = found.to_frame()
    assert list(table.index) == ["b[0]", "b[1]", "sigma"]
    assert table["mean"]["b[1]"] == found.mean["b"].value[1]
    assert table["upper"]["sigma"] == found.quantiles(0.975)["sigma"].value


def test_arviz(found):
    draws = found.to_arviz()["posterior"]
    assert draws["b"].dims[:2] == ("chain", "draw")
    assert draws.attrs["ess"] == found.ess
    means = draws["b"].mean(("chain", "draw"))
    assert np.all(abs(means - found.mean["b"].value) < 4 * found.std["b"] / 4000**0.5)


def test_the_picture_of_a_posterior(found):
    rows = smcvar.plot.posterior(found)
    assert [ax.get_xlabel() for ax in rows[-1]] == ["b[0]", "b[1]", "sigma"]
    x, density = rows[0][0].lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm(0, 2).pdf(x), 1e-3)
    assert list(map(len, smcvar.plot.posterior(found, names=["sigma", "b[1]"]))) == [1, 2]
    with pytest.raises(ValueError, match="names must be some of"):
        smcvar.plot.posterior(found, names=["b"])


def test_the_pictures_of_a_fit_with_an_array():
    fit = smcvar.fit(Regression, Y, {"b": np.zeros(2)}, inputs=U, rng=0)
    assert [ax.get_xlabel() for ax in smcvar.plot.fit(fit)] == ["b[0]", "b[1]"]
    profile = fit.profile("b[1]", rng=0)
    (span,) = smcvar.plot.profile(profile).patches
    assert span.get_x() == profile.interval[0]
    plt.close("all")
