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
