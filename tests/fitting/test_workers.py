"""A fit leaves the program's warnings alone, and outlives its workers."""

import warnings
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import pytest
from support import data

import smcvar
from smcvar.models import LinearGaussian

Y, START = data(LinearGaussian(0.7), 60), {"transition_matrix": 0.5}


def test_no_run_of_a_fit_touches_the_filters_of_warnings():
    """They belong to the whole process, so a change could not be undone safely among threads."""
    filters, seen = warnings.filters, []

    def make_model(transition_matrix):
        seen.append(warnings.filters is filters)
        return LinearGaussian(transition_matrix)

    assert smcvar.fit(make_model, Y, START, tolerance=0.3, rng=0).converged
    assert all(seen)


def test_a_killed_worker_leaves_the_best_point_so_far():
    class Dying(ThreadPoolExecutor):
        left = 8

        def submit(self, *arguments, **options):
            self.left -= 1
            if self.left > 0:
                return super().submit(*arguments, **options)
            future = Future()
            future.set_exception(BrokenExecutor("killed"))
            return future

    with Dying(1) as pool, pytest.raises(BrokenExecutor) as caught:
        smcvar.fit(LinearGaussian, Y, START, executor=pool, rng=0)
    assert not caught.value.fit.converged
    assert caught.value.fit.parameters != START
