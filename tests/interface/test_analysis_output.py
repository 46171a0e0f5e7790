"""A posterior and a profile as tables, pictures and ArviZ's data."""

import pickle
import sys
from abc import ABCMeta
from functools import cache
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from analyses import Regression
from scipy import stats

import smcvar
from smcvar._results import arviz_data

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


def test_arviz_keeps_names_that_its_dimensions_have():
    arviz_base = pytest.importorskip("arviz_base")
    names = {"draw": "draw__", "draw_": "draw_", "chain": "chain_", "b_dim_0": "b_dim_0_"}
    priors = {name: stats.uniform(i, 1) for i, name in enumerate(names)} | {"b": stats.norm([0, 0])}
    found = smcvar.posterior(
        lambda b, **idle: Regression(b), Y[:1], priors, inputs=U[:1], tolerance=0.5, rng=0
    )
    with arviz_base.rc_context({"data.sample_dims": ["sample"]}):
        draws = found.to_arviz()["posterior"]
    assert draws["b"].dims == ("chain", "draw", "b_dim_0")
    assert [int(draws[x].mean()) for x in names.values()] == [0, 1, 2, 3]


def test_beside_arviz_0_the_tree_passes_for_its_inference_data(found, monkeypatch):
    """ArviZ 0.x asks for its own class, for `groups()`, and for each group as a Dataset."""
    xarray = pytest.importorskip("xarray")
    stand_in = SimpleNamespace(InferenceData=ABCMeta("InferenceData", (), {}))
    monkeypatch.setitem(sys.modules, "arviz", stand_in)
    monkeypatch.setattr(arviz_data, "metadata", SimpleNamespace(version=lambda name: "0.23.4"))
    monkeypatch.setattr(arviz_data, "_tree_class", cache(arviz_data._tree_class.__wrapped__))
    tree = pickle.loads(pickle.dumps(found.to_arviz()))
    assert isinstance(tree, xarray.DataTree)
    assert isinstance(tree, stand_in.InferenceData)
    assert (tree.groups, tree.groups()) == (("/", "/posterior"), ["posterior"])
    for group in tree["posterior"], tree.posterior, tree.posterior.isel(chain=0):
        assert isinstance(group, xarray.Dataset)
        assert group.to_dataset().attrs["ess"] == found.ess
    tree["posterior"]["variance"] = tree.posterior["sigma"] ** 2
    tree.posterior.attrs["note"] = "kept"
    del tree.posterior["b"]
    node = tree.children["posterior"]
    assert (list(node.data_vars), node.attrs["note"]) == (["sigma", "variance"], "kept")


@pytest.mark.filterwarnings("ignore")
def test_the_functions_of_arviz_itself(found):
    arviz, tree = pytest.importorskip("arviz"), found.to_arviz()
    means = arviz.summary(tree, kind="stats", round_to="none")["mean"]
    assert np.allclose(means.astype(float), found.to_frame()["mean"], atol=0.05)
    assert arviz.extract(tree)["sigma"].shape == (4000,)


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
