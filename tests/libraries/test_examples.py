"""The examples run, and what they find is right."""

import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm
from support import within_bars

import smcvar

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def example(name, needs):
        if not find_spec(needs):
            pytest.skip(f"{needs} is not installed")
        monkeypatch.chdir(tmp_path)
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")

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
    smoothed, model = found["smoothed"], found["Volatility"]()
    assert smoothed.reliable.mean() > 0.99
    assert len(found["returns"]) == 5030
    model.log_initial = lambda x: norm.logpdf(x, -0.2, 0.5)
    model.log_transition = lambda t, a, b: smcvar.log_density.normal(b, 0.985 * a - 0.003, 0.09)
    first = found["returns"][:700]  # later days say nothing of the first 400
    truth = smcvar.exact.smoothed(model, first, grid=np.linspace(-2.5, 2.7, 100)).value[:400]
    assert np.mean(abs(smoothed.value[:400] - truth) < 4 * smoothed.std_error[:400]) > 0.95
    assert (tmp_path / "quickstart.png").stat().st_size > 10_000


def test_tracking(run):
    found = run("tracking", "arch")
    errors = [abs(x.value - found["states"]) for x in (found["result"].filtered, found["smoothed"])]
    assert errors[0].max() < 6
    assert errors[1].mean() < 0.8 * errors[0].mean()
    assert found["smoothed"].reliable.mean() > 0.9


def test_epidemic(run, tmp_path):
    found = run("epidemic", "matplotlib")
    means, band = found["filtered"].filtered, found["forecast"].value
    np.testing.assert_allclose(means["S"].value + means["infections"].value, 763)
    assert band[5, 0] < found["IN_BED"][5] < band[5, 2]  # it foresees the peak
    assert found["smoothed"]["infections"].reliable.all()
    assert (tmp_path / "epidemic.png").exists()


def test_the_epidemic_on_any_library(lib):
    found = runpy.run_path(str(EXAMPLES / "epidemic.py"))
    model, y = found["Epidemic"](), found["IN_BED"]
    here = smcvar.particle_filter(model, lib.array(y, "float32"), 3000, rng=0).log_likelihood[-1]
    there = smcvar.particle_filter(model, y, 20_000, rng=1).log_likelihood[-1]
    assert abs(float(here) - float(there)) < 4 * np.hypot(float(here.std_error), there.std_error)


def test_the_epidemics_posterior(run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    found = run("epidemic_posterior", "matplotlib")
    assert all(found[name].converged for name in ("found", "rival", "early"))
    assert (
        abs(float(found["found"].mean["contact"]) - 1.97) < found["found"].std["contact"]
    )  # the fit's
    assert found["log_factor"] > 3 * found["error"]
    low, _, high = found["forecast"].quantiles.value[0]
    assert low < found["IN_BED"][7] < high
    assert (tmp_path / "forecast.png").exists()


def test_robot(run):
    found = run("robot", "matplotlib")
    assert len({len(scan["range"]) for scan in found["scans"]}) > 2
    assert np.median(abs(found["found"]["position"].value - found["truth"]["position"])) < 0.4
    assert np.median(abs(found["wrapped"](found["heading"] - found["truth"]["heading"]))) < 0.1
    assert np.ptp(found["truth"]["heading"]) > 6  # it passes ±π


def test_blackjax_evidence(run):
    found = run("blackjax_evidence", "blackjax")
    design = np.column_stack([np.ones(20), found["design"]])
    law = multivariate_normal(cov=design @ design.T + np.eye(20))
    within_bars(found["evidence"], law.logpdf(found["response"]))
    mean = np.linalg.solve(design.T @ design + np.eye(3), design.T @ found["response"])
    within_bars(found["posterior"]["slopes"], mean[1:])
    assert found["evidence"].reliable
    assert found["evidence"].std_error < 0.1


def test_vector_em(run):
    """Each E-step is compared with the exact one, from the joint normal law of the path."""
    found = run("vector_em", "matplotlib")
    y, steps = found["y"], len(found["y"])
    for matrix, e_step in found["history"][::4]:
        system = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), matrix)
        covariance = np.linalg.inv(system.T @ system + np.eye(2 * steps))
        mean = covariance @ y.ravel()
        moments = (covariance + np.outer(mean, mean)).reshape(steps, 2, steps, 2)
        within_bars(e_step["before"], np.einsum("titj->ij", moments[:-1, :, :-1]))
        within_bars(e_step["across"], np.einsum("titj->ij", moments[1:, :, :-1]))
    assert np.all(abs(found["matrix"] - found["TRUE"]) < 0.25)


def test_fitting_the_volatility(run, tmp_path):
    """The exact likelihood falls on both sides of each estimate, by about what its errors say."""
    found = run("fit_volatility", "arch")
    fit, returns = found["fit"], found["returns"]
    assert fit.converged

    def exact(point):
        model = smcvar.models.StochasticVolatility(*point)
        return smcvar.exact.log_likelihood(model, returns, grid=np.linspace(-6, 6, 90)).value[-1]

    top = np.array(list(fit.parameters.values()))
    within_bars(fit.log_likelihood, exact(top))
    for row, error in zip(fit.covariance, fit.std_errors.values(), strict=True):
        higher, lower = (exact(top + sign * 0.2 * row / error) for sign in (1, -1))
        assert abs(higher - lower) / 0.4 < 0.35  # the distance from the top, in standard errors
    assert (tmp_path / "fit.png").exists()


def test_panel(run):
    found = run("panel", "matplotlib")
    fit = found["fit"]
    assert fit.converged
    # The model's mean count is exp(level + treatment × treated + half of the two variances).
    groups = (np.mean([y.mean() for y in found["counts"][k::2]]) for k in (0, 1))
    untreated, treated = np.log(list(groups)) - (fit.parameters["spread"] ** 2 + 0.09) / 2
    for name, value in {"level": untreated, "treatment": treated - untreated}.items():
        assert abs(fit.parameters[name] - value) < fit.std_errors[name] < 0.15
    assert abs(fit.parameters["spread"] - 0.5) < 3 * fit.std_errors["spread"]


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
