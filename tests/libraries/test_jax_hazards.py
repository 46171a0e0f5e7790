"""What compiling can freeze, hide or leave stale, and JAX's settings that a program may choose."""

import gc
import multiprocessing
import operator
from collections import deque
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import ModuleType

import checks
import numpy as np
import pytest
from support import SCALAR, VECTOR, Walk, close, data, near, same_estimate, tiny

import smcvar

jax = pytest.importorskip("jax")
jnp = jax.numpy
jax.config.update("jax_enable_x64", True)

pytestmark = tiny
Y = data(SCALAR, 4)
SETTINGS = ModuleType("settings")


def test_noise_from_numpy_is_refused():
    noise = np.random.default_rng(0)
    model = Walk(sample_transition=lambda rng, t, x: 0.8 * x + noise.normal(size=x.shape))
    with pytest.raises(TypeError, match=r"sample_transition does something different.* np\.random"):
        smcvar.particle_filter(model, jnp.asarray(Y), 100, estimator=None)


def test_a_stream_follows_a_model_that_changes():
    def means(array):
        model = Walk(
            sample_initial=lambda rng, n: 0 * rng.normal(n),
            sample_transition=lambda rng, t, x: x + model.control["u"][-1][0],
            control={"u": deque([np.zeros(1)])},
        )
        stream = smcvar.ParticleFilter(model, 10, estimator=None, rng=0)
        for u in (0, 1, 1, -3):
            model.control["u"][-1][0] = u
            yield float(stream.step(array(0.0)).filtered.value)

    assert list(means(jnp.asarray)) == list(means(np.asarray)) == [0, 1, 2, -1]


def test_a_function_that_reads_something_that_changes():
    def scaled(x):
        return SETTINGS.scale * x

    def mean(function):
        options = {"function": function, "estimator": None, "rng": 0}
        return smcvar.particle_filter(SCALAR, jnp.asarray(Y), 10, **options).filtered.value

    plain, wrapped = mean(None), jax.tree_util.Partial(scaled)
    for SETTINGS.scale in (2.0, 3.0):
        close(mean(scaled), SETTINGS.scale * plain)
        close(mean(wrapped), SETTINGS.scale * plain)


def test_findings_reach_the_flags_inside_jit():
    model, density = checks.wrong_models()["a constant left out"]
    wrong, y = checks.Users(model, log_transition=density), jnp.asarray(data(model, 4))

    def run(y):
        return smcvar.particle_filter(wrong, y, 1000, estimator=smcvar.Sweep(), rng=0).filtered

    assert not jax.jit(run)(y).reliable.any()

    @jax.jit
    def loop(x, ancestors):
        pure = smcvar.PureTracker()
        return pure.estimate(pure.update(pure.init(x, x, rng=0), x[ancestors], 0 * x, ancestors))

    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 1000)
    assert loop(x, rng.choice(1000, 1000, p=np.exp(x) / np.exp(x).sum())).reliable
    assert not loop(x, rng.choice(1000, 1000)).reliable


def test_strict_rules_of_promotion():
    y = jnp.asarray(data(VECTOR, 4))
    wanted = smcvar.particle_filter(VECTOR, y, 100, rng=0).filtered
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = smcvar.particle_filter(VECTOR, y, 100, rng=0).filtered
        low = found.interval()[0]
    same_estimate(found, wanted)
    close(low, wanted.interval()[0])


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_large_counts_in_float32(impl):
    with jax.enable_x64(False):
        rng = smcvar.Random(jax.random.key(0, impl=impl))
        cases = [(rng.poisson(rate, 20_000), rate, rate) for rate in (3.0, 9e3, 1e8)]
        for n, p in [(10, 0.9), (9e4, 0.5), (1e7, 1e-6), (1e7, 0.75), (1e9, 1e-3)]:
            cases.append((rng.binomial(n, p, 20_000), n * p, n * p * (1 - p)))
    for draws, mean, variance in cases:
        near(np.asarray(draws, float), mean)
        near((np.asarray(draws, float) - mean) ** 2, variance)


def test_replicates_in_other_processes():
    run = partial(smcvar.particle_filter, SCALAR, jnp.asarray(Y), 50, estimator=None)
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="JAX hangs in a forked process"):
        smcvar.replicate(run, 2, executor=forking)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = smcvar.replicate(run, 2, rng=0, executor=pool)
    close(there.mean(), smcvar.replicate(run, 2, rng=0).mean())


def test_fit_refuses_a_pool_that_forks():
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    y, start = jnp.asarray(Y[:1]), {"transition_matrix": 0.5}
    with forking, pytest.raises(ValueError, match="JAX hangs in a forked process"):
        smcvar.fit(smcvar.models.LinearGaussian, y, start, n_particles=20, executor=forking)


@pytest.mark.parametrize("x64", [False, True])
def test_threads_follow_the_callers_precision(x64):
    def bits(rng):
        return 8 * jnp.asarray(0.5).itemsize

    jax.config.update("jax_enable_x64", not x64)
    try:
        with ThreadPoolExecutor(1) as pool:
            with jax.enable_x64(x64):
                assert smcvar.replicate(bits, 1, executor=pool).results == (64 if x64 else 32,)
            assert pool.submit(bits, 0).result() == (32 if x64 else 64)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_mapping_over_results_with_dates():
    pd = pytest.importorskip("pandas")
    first, second = (
        smcvar.particle_filter(SCALAR, pd.Series(Y, pd.date_range("2024", periods=4)), 50, rng=seed)
        for seed in range(2)
    )
    both = jax.tree.map(lambda a, b: np.stack([a, b]), first, second)
    close(both.filtered.value[1], second.filtered.value)


def test_a_lambda_in_the_call_is_compiled_once(caplog):
    def squares():
        options = {"function": lambda x: x**2, "estimator": None, "rng": 0}
        return smcvar.particle_filter(SCALAR, jnp.asarray(Y), 10, **options).filtered.value

    first = squares()
    with jax.log_compiles():
        close(squares(), first)
    assert not caplog.records


@pytest.mark.parametrize("varied", ["setting", "shape"])
def test_old_programs_are_freed(varied):
    control = smcvar._backend.backend_of(jnp.zeros(1)).compiled().control
    live, held = jax.extend.backend.get_backend().live_executables, []
    for i in range(40):
        factor, n = (i, 1) if varied == "setting" else (2, i + 1)
        assert control.compile(operator.mul, factor)(np.ones(n)).tolist() == [factor] * n
        if i in (35, 39):
            gc.collect()
            held.append(len(live()))
    assert held[1] <= held[0]
