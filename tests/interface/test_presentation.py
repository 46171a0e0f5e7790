"""Summaries, tables, progress bars and pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import SCALAR, VECTOR, data, tiny

import smcvar

DATES = pd.date_range("2020-01-01", periods=12)
SERIES = pd.Series(data(SCALAR), DATES)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summaries():
    one = smcvar.Estimate(*map(np.asarray, (-638.9525, 0.2861, 81.9, True)))
    assert repr(one) == "Estimate(-638.95 ± 0.29)"
    assert one.interval(0.95)[1] == pytest.approx(-638.9525 + 1.959964 * 0.2861)
    text = repr(smcvar.particle_filter(VECTOR, data(VECTOR), 2000, rng=0))
    assert text.count("12 of 12 steps reliable") == 2
    assert len(text.splitlines()) == 6


def test_tables_keep_the_index():
    result = smcvar.particle_filter(SCALAR, SERIES, 500, predicted=True, rng=0)
    frame = result.to_frame()
    assert frame.index.equals(DATES)
    assert np.array_equal(frame["predicted_std_error"], result.predicted.std_error)
    assert frame["resampled"].dtype == frame["filtered_reliable"].dtype == bool
    assert smcvar.smooth(SCALAR, SERIES, 500, rng=0).to_frame().index.equals(DATES)


def test_tables_of_vectors_and_of_one_step():
    result = smcvar.particle_filter(VECTOR, data(VECTOR), 2000, rng=0).filtered
    assert np.array_equal(result.to_frame()["value_1"], result.value[:, 1])
    step = smcvar.ParticleFilter(VECTOR, 2000, rng=0).step(data(VECTOR)[0])
    assert step.to_frame()["filtered_value_1"].tolist() == [result.value[0, 1]]


@pytest.mark.parametrize(
    "run",
    [
        lambda: smcvar.particle_filter(SCALAR, SERIES, 500, rng=0, progress=True),
        lambda: smcvar.smooth_online(SCALAR, SERIES, 500, smcvar.Marginal(1), rng=0, progress=True),
        lambda: smcvar.replicate(lambda rng: rng, 12, progress=True),
    ],
)
def test_progress(capsys, run):
    run()
    assert "12/12" in capsys.readouterr().err


def test_the_progress_of_smooth_goes_there_and_back(capsys):
    smcvar.smooth(SCALAR, SERIES, 500, rng=0, progress=True)
    assert "23/23" in capsys.readouterr().err


@tiny
def test_a_band_with_dates_and_marks():
    y = SERIES.copy()
    y.iloc[6] = 50
    estimate, ax = smcvar.particle_filter(SCALAR, y, 500, rng=0).filtered, plt.subplots()[1]
    assert smcvar.plot.estimate(estimate, ax=ax, level=0.9) is ax
    line, marks = ax.lines
    assert np.array_equal(line.get_ydata(), estimate.value)
    assert np.array_equal(marks.get_xdata(), DATES[~estimate.reliable])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == estimate.interval(0.9)[1].max()
    ax.figure.canvas.draw()


@pytest.mark.parametrize("x", [None, DATES.to_period(), DATES.tz_localize("UTC"), DATES.date])
def test_comparison_and_diagnostics(x):
    result = smcvar.particle_filter(SCALAR, SERIES.to_numpy(), 500, rng=0)
    reference = smcvar.exact.filtered(SCALAR, SERIES, grid=np.linspace(-6, 10, 80))
    ax = smcvar.plot.compare({"sweep": result.filtered}, reference, x=x)
    assert [line.get_label() for line in ax.lines] == ["sweep", "reference"]
    assert np.array_equal(ax.lines[1].get_ydata(), reference.asymptotic_variance)
    axes = smcvar.plot.diagnostics(result, x=x)
    assert np.array_equal(axes[0].lines[0].get_ydata(), result.ess)
    assert np.array_equal(axes[2].lines[0].get_ydata(), result.log_likelihood.std_error)
    for figure in (ax.figure, axes[0].figure):
        figure.canvas.draw()


def test_named_quantiles_in_a_table_and_as_a_posterior_band():
    band = smcvar.Quantiles([0.05, 0.5, 0.95], lambda x: {"level": x, "square": x * x})
    found = smcvar.particle_filter(SCALAR, SERIES, 5000, function=band, rng=0).filtered
    assert np.array_equal(found.to_frame()["value_square_95%"], found.value["square"][:, 2])
    ax = smcvar.plot.estimate(found, component="square")
    posterior, *errors = ax.collections
    assert ax.get_ylabel() == "square"
    assert posterior.get_label() == "posterior, 5% to 95%"
    assert posterior.get_paths()[0].vertices[:, 1].max() == found.value["square"].max()
    assert errors[2].get_paths()[0].vertices[:, 1].max() == found["square"].interval()[1].max()
    assert not np.allclose(posterior.get_facecolor()[0, :3], errors[0].get_facecolor()[0, :3])


def test_the_summary_the_table_and_the_picture_of_a_fit(capsys):
    def make_model(phi, drift):
        return smcvar.models.LinearGaussian(phi, transition_offset=drift)

    fit = smcvar.fit(make_model, SERIES, {"phi": 0.5, "drift": 1.0}, rng=0, progress=True)
    assert f"{fit.n_runs}filter" in capsys.readouterr().err
    frame, lines = fit.to_frame(), repr(fit).splitlines()
    assert frame.loc["phi", "upper"] == fit.interval()["phi"][1]
    assert list(map(float, lines[-2].split()[1:])) == pytest.approx(
        list(frame.loc["drift"]), abs=0.01
    )
    for ax, name in zip(smcvar.plot.fit(fit), fit.parameters, strict=True):
        runs, curve = ax.lines[0].get_xydata(), ax.lines[1].get_xydata()
        assert ax.get_xlabel() == name
        assert (
            abs(curve[curve[:, 1].argmax(), 0] - fit.parameters[name]) < 0.2 * fit.std_errors[name]
        )
        assert np.median(abs(runs[:, 1] - np.interp(runs[:, 0], *curve.T))) < 0.2
