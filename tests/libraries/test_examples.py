"""The examples run, and what they find is right."""

import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support import within_bars

import smcvar

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def example(name, needs):
        if not find_spec(needs):
            pytest.skip(f"{needs} is not installed")
        monkeypatch.chdir(tmp_path)
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))

    return example


@pytest.mark.filterwarnings("ignore:invalid escape sequence")  # in a docstring of `particles`
@pytest.mark.parametrize("name", ["numpy_loop", "torch_loop", "jax_scan", "particles_loop"])
def test_loops(run, name):
    found = run(name, name.partition("_")[0])
    kalman = smcvar.exact.kalman(smcvar.models.LinearGaussian(0.9), np.sin(np.arange(50) / 5))
    within_bars(found["estimate"], kalman.filtered_mean[-1])
    assert 0.01 < found["estimate"].std_error < 0.04


def test_quickstart(run, tmp_path):
    found = run("quickstart", "arch")
    assert len(found["returns"]) == 5030
    truth = smcvar.exact.log_likelihood(
        found["model"], found["returns"], grid=np.linspace(-5, 6, 120)
    )
    assert abs(found["value"] - truth.value[-1]) < 4 * found["error"]
    assert (tmp_path / "quickstart.png").stat().st_size > 10_000


def test_tracking(run):
    found = run("tracking", "arch")
    assert np.all(abs(found["result"].filtered.value - found["states"]) < 6)


def test_nile_em(run):
    found = run("nile_em", "statsmodels")
    assert found["n"] == 4000
    for variances, update, error in found["history"][::20]:
        model, grid = found["local_level"](*variances), np.linspace(200, 1800, 150)
        truth = smcvar.exact.additive(model, found["flow"], found["sums"], grid=grid)
        assert np.all(abs(update - truth.value / found["counts"]) < 4 * error)


def test_pmmh(run):
    found = run("pmmh", "arch")
    assert abs(np.log(found["check"])) < 4 * np.sqrt(2 / 100)
    assert 0.1 < np.mean(found["chain"]) < 0.5


def test_co2(run):
    found = run("co2", "statsmodels")
    assert found["series"].isna().sum() == 59
    assert found["coverage"] > 0.92
    within_bars(found["result"].log_likelihood, found["kalman"].log_likelihood)
