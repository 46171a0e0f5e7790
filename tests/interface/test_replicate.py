"""Independent replicates, and the runs of an analysis, here and on a Dask cluster."""

import multiprocessing
import os
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import SCALAR, data, near

import smcvar
from smcvar._backend import run_tasks

Y = data(SCALAR, 5)
RUN = partial(smcvar.particle_filter, SCALAR, Y, 500, ess_threshold=1)


def values(replicates):
    return [result.filtered.value.tolist() for result in replicates.results]


def test_the_variance_is_the_exact_one():
    replicates = smcvar.replicate(RUN, 300, rng=0)
    exact = smcvar.exact.log_likelihood(SCALAR, Y, grid=np.linspace(-6, 10, 80))
    found = np.array([result.log_likelihood.value for result in replicates.results])
    near(500 * (found - exact.value) ** 2, exact.asymptotic_variance)
    assert np.allclose(replicates.variance("log_likelihood"), found.var(axis=0, ddof=1))
    assert np.allclose(replicates.mean(), np.mean(values(replicates), axis=0))


def test_a_replicate_does_not_depend_on_the_others():
    with ThreadPoolExecutor(3) as pool:
        many = smcvar.replicate(RUN, 6, rng=1, executor=pool)
    assert values(many)[:2] == values(smcvar.replicate(RUN, 2, rng=1))
    assert RUN(rng=many.seeds[4]).filtered.value.tolist() == values(many)[4]
    assert values(smcvar.replicate(RUN, 1)) != values(smcvar.replicate(RUN, 1))


def test_more_replicates_than_memory_holds():
    with pytest.raises(ValueError, match=r"n_replicates=10{12} would need .* fewer replicates"):
        smcvar.replicate(RUN, 10**12)


def test_if_all_fail_the_error_is_raised():
    with pytest.raises(ZeroDivisionError):
        smcvar.replicate(lambda rng: 1 / 0, 3)


def test_a_killed_worker_breaks_the_executor():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(BrokenExecutor):
        list(run_tasks(os._exit, [{"status": 1}], pool))


def test_dasks_killed_worker_does_too_and_the_rest_is_cancelled():
    from dask.distributed import KilledWorker

    futures = [Future() for _ in range(3)]
    futures[0].set_result("kept")
    futures[1].set_exception(KilledWorker("task", SimpleNamespace(address="worker"), 3))
    waiting = iter(futures)
    results = run_tasks(dict, [{}] * 3, SimpleNamespace(submit=lambda call: next(waiting)))
    assert next(results) == "kept"
    with pytest.raises(BrokenExecutor):
        next(results)
    assert futures[2].cancelled()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    here = smcvar.replicate(RUN, 6, rng=2)
    bad = here.seeds[3]

    def fragile(rng):
        return 1 / (rng != bad)

    def fitted(executor):
        make_model = partial(smcvar.models.LinearGaussian, 0.5)
        return smcvar.fit(make_model, Y, {"transition_offset": 0.0}, rng=0, executor=executor)

    def surface(executor):
        points = [{"transition_matrix": x} for x in np.linspace(0.3, 0.8, 12)]
        arguments = smcvar.models.LinearGaussian, smcvar.Panel([Y, Y[:2]] * 10), points, 2000
        return smcvar.log_likelihood(*arguments, rng=0, executor=executor).to_frame()

    def evidence(executor):
        priors = {"transition_matrix": stats.uniform()}
        options = {"tolerance": 0.2, "rng": 0, "executor": executor}
        return float(
            smcvar.posterior(smcvar.models.LinearGaussian, Y, priors, **options).log_evidence
        )

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        for workers in (1, 2):
            cluster.scale(workers)
            client.wait_for_workers(workers)
            there = smcvar.replicate(RUN, 6, rng=2, executor=client.get_executor())
            assert values(there) == values(here)
            assert fitted(client.get_executor()).to_frame().equals(fitted(None).to_frame())
            assert surface(client.get_executor()).equals(surface(None))
        assert evidence(client.get_executor()) == evidence(None)
        with pytest.warns(RuntimeWarning, match="1 of 6 replicates failed.*replicate 3"):
            found = smcvar.replicate(fragile, 6, rng=2, executor=client.get_executor())
    assert found.results == (1, 1, 1, None, 1, 1)
    assert isinstance(found.failures[3], ZeroDivisionError)
    assert found.variance() == 0
