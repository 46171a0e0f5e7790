"""The limit on BLAS's threads, which `smcvar.exact` sets while it works."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import threadpoolctl

from smcvar._backend import backend_of


@pytest.mark.parametrize("imitated", [False, True])
def test_overlapping_threads_leave_numpys_limit_as_it_was(monkeypatch, imitated):
    shared = [2]

    @contextmanager
    def as_before_version_3_8(limit, api):
        before, shared[0] = shared[0], limit
        yield
        shared[0] = before

    def limits():
        found = [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        ]
        return set(shared if imitated else found)

    if imitated:
        monkeypatch.setattr(threadpoolctl, "threadpool_limits", as_before_version_3_8)
    first, second = (backend_of(np.zeros(1)).on_one_thread() for _ in range(2))
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        before = limits()
        with first:
            assert limits() <= {1}
            other.submit(second.__enter__).result()
        other.submit(second.__exit__, None, None, None).result()
        assert limits() == before
