"""Seeded slices of the studies in `benchmarks`. Tolerances come from their standard errors."""

import accuracy
import calibration
import fitting
import flags
import numpy as np
import outbreak
import pytest
import samplers
from support import CHAIN, SCALAR, close, data, near, tiny, within_bars

import smcvar
from smcvar import Backward, Sweep, TermByTerm, exact
from smcvar._backend._numpy import NumpyBackend
from smcvar._estimators import means
from smcvar._results.flags import Flag

pytestmark = tiny


def check(score, low, high):
    """The ratio is in its range and coverage at least 92%, within two standard errors."""
    assert low - 2 * score.ratio_error < score.ratio < high + 2 * score.ratio_error
    assert score.coverage > 0.92 - 2 * score.coverage_error


@pytest.mark.parametrize("estimator", [Backward(), Sweep()], ids=repr)
@pytest.mark.slow
def test_no_drift_on_a_long_series(estimator):
    assert abs(accuracy.long_series(estimator, 1)[0].mean() - 1) < 0.1


def test_the_nile():
    kalman = exact.kalman(accuracy.NILE, accuracy.nile_flows())
    assert kalman.log_likelihood[-1] == pytest.approx(-638.9525, abs=1e-4)
    assert kalman.filtered_mean[-1] == pytest.approx(798.37, abs=0.01)
    mean, likelihood = accuracy.nile("auto", 0.5)
    assert 0.8 < mean.ratio < 1.25
    assert mean.coverage >= 0.92
    check(likelihood, 0.8, 1.25)


@pytest.mark.parametrize(
    "case",
    [
        ("scalar", "guided", "stratified", 0.5),
        ("scalar", "auxiliary", "multinomial", 1.0),
        ("4-D", "bootstrap", "systematic", 0.5),
        ("finite", "bootstrap", "multinomial", 1.0),
        ("finite", "auxiliary", "residual", 0.5),
    ],
    ids=str,
)
def test_calibration(case):
    mean, likelihood = calibration.calibrate(*case, runs=50)
    check(mean, 0.8, 1.25)
    check(likelihood, 0.7, 1.4)


# One run's ratio has a standard deviation of 0.18, 0.28 and 0.55.
RUNS = {"every marginal": 20, "one marginal": 40, "a sum": 150}


@pytest.mark.slow
@pytest.mark.parametrize("kind", accuracy.KINDS)
def test_smoothers_match_the_exact_variance(kind):
    ratios, _ = accuracy.smoothing(kind, 1, RUNS[kind], length=40)
    near(ratios, 1)
    assert abs(ratios.mean() - 1) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", accuracy.KINDS)
def test_smoothers_cover_when_resampling_is_adaptive(kind):
    check(accuracy.smoothing(kind, 0.5, 200, length=40)[1], 0.8, 1.25)


@pytest.mark.parametrize(("kind", "length", "gap"), [(Backward(), 2000, 1e-3), ("sum", 5000, 5e-3)])
@pytest.mark.slow
def test_float32_keeps_its_digits(kind, length, gap):
    assert accuracy.float32_gap(kind, length, 200).max() < gap


@pytest.mark.parametrize("kernel", ["backward", "paris", "genealogy"])
@pytest.mark.slow
def test_term_by_term_is_unbiased_with_five_particles(kernel):
    n, y, h = 5, np.array([0.0, 1, 1]), np.array([1.0, -2.0])
    # N Var γ(h) tends to Σₛ Var(ηₛ; γₛ(1) Qₛ h), where Q carries h back through the model.
    fit = CHAIN.emission[:, y.astype(int)].T
    masses = [CHAIN.initial]
    for g in fit[:-1]:
        masses.append(masses[-1] * g @ CHAIN.transition)
    carried, wanted = fit[-1] * h, 0.0
    for s in (2, 1, 0):
        wanted += masses[s].sum() * (masses[s] @ carried**2) - (masses[s] @ carried) ** 2
        carried = fit[s - 1] * (CHAIN.transition @ carried)

    rng, found = np.random.default_rng(0), []
    for seed in range(2500):
        tracker = smcvar.Tracker(TermByTerm(kernel), log_transition=CHAIN.log_transition, rng=seed)
        x, ancestors, mass = rng.choice(2, n, p=CHAIN.initial), None, 1.0
        for t, g in enumerate(fit):
            if t:
                ancestors = rng.choice(n, n, p=fit[t - 1][x] / fit[t - 1][x].sum())
                x = (rng.random(n) < CHAIN.transition[x[ancestors], 1]).astype(int)
            mass *= g[x].mean()
            tracker.update(x, np.log(g[x]), ancestors)
        found.append(mass**2 * tracker.estimate(h[x], target="unnormalized").asymptotic_variance)
    near(found, wanted)


@pytest.mark.parametrize("sampler", ["mcmc", "direct", "rejection"])
def test_paris_matches_the_exact_variance(sampler):
    y, options = data(SCALAR, 6), {"estimator": smcvar.Paris(sampler=sampler), "ess_threshold": 1}
    wanted = exact.filtered(SCALAR, y, grid=np.linspace(-6, 10, 100)).asymptotic_variance
    runs = [smcvar.particle_filter(SCALAR, y, 400, rng=i, **options) for i in range(20)]
    near([np.mean(run.filtered.asymptotic_variance / wanted) for run in runs], 1)


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("slow forgetting, `Genealogy(20)`", Flag.LAG),
        ("a nearly static state, `Genealogy()`", Flag.LAG | Flag.STUCK),
        ("a nearly static state, `Backward()`", Flag.IMPRECISE | Flag.STUCK),
        ("Chan–Lai on a long series", Flag.COLLAPSE),
        ("the published estimator on a long series", Flag.DRIFT),
        ("an outlier of 50", Flag.FEW_PARTICLES),
        ("20 dimensions", Flag.FEW_PARTICLES),
    ],
)
def test_a_hard_case_needs_its_flag(monkeypatch, name, flag):
    """At most a tenth of the reliable steps miss, and more than that do once the flag is off."""
    runs = 6 if flag & (Flag.DRIFT | Flag.IMPRECISE) else 24  # `Backward` is slow
    reliable, _, both = flags.judge(flags.HARD[name], runs, smoother=False)[0]
    assert reliable < 0.05 or both <= 0.1 * reliable
    raised = NumpyBackend.flag
    monkeypatch.setattr(NumpyBackend, "flag", lambda b, x, bits: raised(b, x, bits & ~int(flag)))
    reliable, _, both = flags.judge(flags.HARD[name], 6, smoother=False)[0]
    assert reliable >= 0.05
    assert both > 0.1 * reliable


def test_eight_dimensions_need_the_leverage_and_students_interval(monkeypatch):
    found = flags.judge(flags.HARD["8 dimensions"], 12)[0]
    assert found[0] > 0.7
    assert 0.03 < flags.misses(*found) < 0.08
    monkeypatch.setattr(means, "corrected", lambda backend, variance, *_: (variance, None))
    assert flags.misses(*flags.judge(flags.HARD["8 dimensions"], 12)[0]) > 0.1


@pytest.mark.parametrize(("d", "least"), [(1, 0.99), (4, 0.7), (8, 0.5), (12, 0.3)])
def test_intervals_hold_in_each_dimension(d, least):
    found = flags.in_dimension(d, 3000, 40)
    assert found[0] >= least
    assert 0.03 < flags.misses(*found) < 0.08


@pytest.mark.parametrize("name", ["separate modes", "a bounded density"])
@pytest.mark.slow
def test_an_awkward_kernel_is_right_without_flags(name):
    found = flags.judge(flags.HARD[name], 6, smoother=False)[0]
    assert found[0] > 0.9
    assert flags.misses(*found) <= 0.1


@pytest.mark.parametrize("name", flags.ORDINARY)
def test_ordinary_runs_are_reliable(name):
    assert flags.reliable_share(flags.ORDINARY[name], 2).min() >= 0.99


def test_a_bounded_transition_is_smoothed_right():
    case = flags.HARD["a bounded density"]._replace(steps=15)
    y = case.data(0)
    within_bars(smcvar.smooth(case.model, y, 500, rng=0), case.truth(y)[1])


def test_a_long_dense_series_outlasts_the_window_of_the_backward_pass():
    y = data(SCALAR, 300)
    dense, low = (smcvar.smooth(SCALAR, y, 100, rank=rank, rng=0) for rank in (None, 40))
    close(dense.asymptotic_variance, low.asymptotic_variance, 1e-5)


@pytest.mark.parametrize("target", ["filtered", "log_likelihood"])
def test_the_number_of_particles_needed(target):
    y = data(SCALAR, 20)
    pilot = getattr(smcvar.particle_filter(SCALAR, y, 5000, rng=0), target)
    goal = {"variance": 0.05} if target == "log_likelihood" else {"std_error": 0.06}
    n = smcvar.particles_needed(pilot, **goal)
    runs = [smcvar.particle_filter(SCALAR, y, n, estimator=None, rng=i) for i in range(1, 301)]
    values = np.array([getattr(run, target).value for run in runs])
    worst = values[:, values.var(axis=0).argmax()]
    near((worst - worst.mean()) ** 2, 0.05 if target == "log_likelihood" else 0.06**2)


@pytest.mark.parametrize("waste_free", [False, True])
def test_the_evidence_of_a_sampler(waste_free):
    target = samplers.TARGETS["good mixing"]
    runs = [samplers.sample(target, waste_free, "multinomial", i, 2000)[0][None] for i in range(60)]
    check(calibration.score([x for x in runs if x.reliable], target.log_evidence()), 0.75, 1.3)


@pytest.mark.slow
def test_the_epidemic_against_replicates():
    runs = [outbreak.estimates(500, seed) for seed in range(60)]
    for name in ("filter means", "smoothed means", "forecast means"):
        ratios, reliable = outbreak.ratios([x[name] for x in runs])
        assert reliable > 0.9
        assert abs(np.median(ratios) - 1) < 2 * np.sqrt(2 / 60)


@pytest.mark.parametrize(("guide", "least"), [(False, 0.3), (True, 0.0)])
def test_fitting_the_nile(guide, least):
    """Without noise, the errors are only a cautious bound on what the higher terms hide."""
    nile = fitting.case("Nile")
    fits = [fitting.ours(nile, seed, guide=guide)[0] for seed in range(4)]
    for fit in fits:
        assert fit.converged
        assert fit.n_runs <= 200
        assert nile.distance(fit.parameters) < 0.35
    gaps = [
        (x.to_frame()["value"] - nile.estimate) / x.to_frame()["monte_carlo_error"] for x in fits
    ]
    assert least < np.sqrt(np.mean(np.square(gaps))) < 2  # of 8 numbers, so within 4 × 0.25 of 1
