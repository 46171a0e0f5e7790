"""Dict states and states with several axes give the numbers of the same model in columns."""

import math

import numpy as np
import pytest
from array_api_compat import array_namespace
from support import close, host, op_by_op, same_estimate, tiny

import smcvar
from smcvar import Additive, Backward, Genealogy, Marginal, Paris, Quantiles, Sweep

pytestmark = tiny
Y = np.array([0.3, 1.1, np.nan, 0.8, -0.4, 0.2])


class Columns:
    """Four autoregressions, the first two of which are seen together."""

    def pack(self, x):
        return x

    def unpack(self, x):
        return x

    def sample_initial(self, rng, n):
        return self.pack(rng.normal((n, 4)))

    def sample_transition(self, rng, t, x_prev):
        x = self.unpack(x_prev)
        return self.pack(0.7 * x + rng.normal(x.shape))

    def log_transition(self, t, x_prev, x):
        noise = self.unpack(x) - 0.7 * self.unpack(x_prev)
        return -array_namespace(noise).sum(noise * noise, axis=-1) / 2

    def log_observation(self, t, x, y):
        x = self.unpack(x)
        return -((y - x[:, 0] - x[:, 1]) ** 2) / 2

    def sample_observation(self, rng, t, x):
        return self.unpack(x)[:, 0]


class Named(Columns):
    def pack(self, x):
        return {"rest": {"pair": x[..., 1:3], "z": x[..., 3]}, "a": x[..., 0]}

    def unpack(self, x):
        parts = x["a"][..., None], x["rest"]["pair"], x["rest"]["z"][..., None]
        return array_namespace(x["a"]).concat(parts, axis=-1)


class Matrix(Columns):
    def pack(self, x):
        return array_namespace(x).reshape(x, (*x.shape[:-1], 2, 2))

    def unpack(self, x):
        return array_namespace(x).reshape(x, (*x.shape[:-2], 4))


def filtered(estimator, **options):
    def run(model, y):
        found = smcvar.particle_filter(model, y, 120, estimator=estimator, rng=0, **options)
        return found.predicted or found.filtered

    return run


def streamed(model, y):
    stream = smcvar.ParticleFilter(model, 120, rng=0)
    return [stream.step(y[t]) for t in range(len(Y))][-1].filtered


def tracked(model, y):
    stream = smcvar.ParticleFilter(model, 120, estimator=None, rng=0)
    tracker = smcvar.Tracker(log_transition=model.log_transition, rng=0)
    for t in range(len(Y)):
        stream.step(y[t])
        tracker.update(stream.particles, stream.log_weights, stream.ancestors)
    return tracker.estimate()


def summed(model, y):
    def products(t, x_prev, x):
        return model.pack(model.unpack(x_prev) * model.unpack(x))

    return smcvar.smooth_online(model, y, 120, Additive(products), rng=0)


def same_as_columns(model, run, y):
    found, wanted = run(model, y), run(Columns(), y)
    close(model.unpack(found.value), wanted.value)
    close(model.unpack(found.asymptotic_variance), wanted.asymptotic_variance)


@pytest.mark.parametrize("run", [filtered("auto"), pytest.param(summed, marks=op_by_op)])
def test_named_parts_give_the_numbers_of_columns(lib, run):
    same_as_columns(Named(), run, lib.array(Y))


@op_by_op
@pytest.mark.parametrize("model", [Named(), Matrix()], ids=["named", "matrix"])
@pytest.mark.parametrize(
    "run",
    [
        filtered(None),
        filtered(Sweep(), predicted=True),
        filtered(Backward()),
        filtered(Paris()),
        filtered(Genealogy(None), resampling="systematic"),
        streamed,
        tracked,
        lambda model, y: smcvar.smooth(model, y, 120, rng=0),
        lambda model, y: smcvar.smooth(model, y, 40, rank=None, rng=0),
        lambda model, y: smcvar.smooth_online(model, y, 120, Marginal(2), rng=0),
    ],
)
def test_so_does_every_kind_of_run(lib, model, run):
    same_as_columns(model, run, lib.array(Y))


@op_by_op
def test_simulate_and_quantiles(lib):
    like = lib.array(Y)
    paths = [smcvar.simulate(model, 5, rng=0, like=like)[0] for model in (Named(), Columns())]
    close(Named().unpack(paths[0]), paths[1])
    named, plain = (
        filtered("auto", function=Quantiles([0.2, 0.7]))(model, like)
        for model in (Named(), Columns())
    )
    same_estimate(named["rest"]["pair"], plain[:, 1:3])


class Mixed:
    """Parts of three dtypes. `change` alters the state that a transition returns."""

    def __init__(self, change=lambda x: x):
        self.change = change

    def sample_initial(self, rng, n):
        level = rng.normal(n)
        return {"level": level, "high": level > 0, "count": rng.categorical([1.0, 1.0], n)}

    def sample_transition(self, rng, t, x_prev):
        assert rng.xp.isdtype(x_prev["count"].dtype, "integral")
        assert x_prev["high"].dtype == rng.xp.bool
        level = rng.normal(x_prev["level"].shape)
        return self.change({"level": level, "high": level > 0, "count": x_prev["count"] + 1})

    def log_observation(self, t, x, y):
        return 0 * x["level"]


def test_each_part_keeps_its_dtype(lib):
    found = smcvar.particle_filter(Mixed(), lib.array(Y), 1000, rng=0).filtered
    close(host(found["count"].value) - host(found["count"].value)[0], np.arange(6))
    assert np.all(abs(host(found["high"].value) - 0.5) < 5 * math.sqrt(0.25 / 1000))
    np.testing.assert_allclose(host(found["high"].asymptotic_variance), 0.25, rtol=0.03)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda x: x | {"level": x["level"][:, None]}, ValueError, r"\['level'\] has shape"),
        (lambda x: x | {"level": x["count"]}, TypeError, r"\['level'\] has dtype"),
        (lambda x: x | {"high": x["level"]}, TypeError, r"\['high'\] has dtype"),
        (lambda x: x | {"count": x["level"]}, (TypeError, ValueError), r"\['count'\].*not whole"),
        (
            lambda x: {"Level" if k == "level" else k: v for k, v in x.items()},
            ValueError,
            "lacks 'level' and has the new part 'Level'",
        ),
        (lambda x: x["level"], ValueError, "lacks .*'high'"),
    ],
)
def test_a_part_that_changes_is_named(lib, change, error, message):
    with pytest.raises(error, match=message):
        smcvar.particle_filter(Mixed(change), lib.array(Y), 50, estimator=None, rng=0)


def test_an_estimate_is_indexed_by_name_and_by_time(lib):
    found = filtered("auto")(Named(), lib.array(Y))
    close(found["rest"]["pair"][-1].value, host(found.value["rest"]["pair"])[-1])
    close(found[2:4]["a"].std_error, host(found.std_error["a"])[2:4])
    close(found.interval()[1]["a"], found["a"].interval()[1])
    assert "rest pair 1: " in repr(found)
    with pytest.raises(KeyError, match="Its parts are"):
        found["b"]
    with pytest.raises(IndexError, match="out of range"):
        found[6]
