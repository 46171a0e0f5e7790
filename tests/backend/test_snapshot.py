"""A compiled stream must notice each change to what its model can read, and nothing else."""

import argparse
import array
import collections
import datetime
import io
import logging
import operator
import queue
import types

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from smcvar._backend import Snapshot


class Slotted:
    __slots__ = ("push",)


class Heir(Slotted):
    __slots__ = ()


def first(x):
    x[0] = 2


def push(x):
    x.push = 2


def table(name="pandas"):
    days = [datetime.datetime(2020, 1, day, tzinfo=datetime.UTC) for day in (1, 2)]
    return pytest.importorskip(name).DataFrame({"push": 1.0, "day": days, "word": ["a", "b"]})


def module():
    made = types.ModuleType("settings")
    made.push = 1
    return made


CASES = {
    "deque": (lambda: collections.deque([1], 1), lambda x: x.append(2)),
    "Namespace": (lambda: argparse.Namespace(push=1), push),
    "set": (lambda: {1}, lambda x: x.symmetric_difference_update({1, 2})),
    "UserDict": (lambda: collections.UserDict({0: 1}), first),
    "ChainMap": (lambda: collections.ChainMap({0: 1}), first),
    "Queue": (queue.Queue, lambda x: x.put(1)),
    "array": (lambda: array.array("d", [1]), first),
    "bytearray": (lambda: bytearray(1), first),
    "bound method": (lambda: [1].__getitem__, lambda x: first(x.__self__)),
    "inherited slot": (Heir, push),
    "module": (module, push),
    "function": (lambda: lambda: 0, push),
    "date": (lambda: [datetime.date.min], lambda x: operator.setitem(x, 0, datetime.date.max)),
    "objects": (lambda: np.array([[1], None], object), lambda x: first(x[0])),
    "sparse": (lambda: scipy.sparse.csr_array([[1.0]]), lambda x: first(x.data)),
    "law": (lambda: scipy.stats.norm(loc=1), lambda x: x.kwds.update(loc=2)),
    "cell": (table, lambda x: operator.setitem(x.iloc, (0, 0), 2.0)),
    "labels": (table, lambda x: setattr(x, "index", [1, 0])),
    "polars": (lambda: table("polars"), lambda x: operator.setitem(x, (0, "push"), 2.0)),
    "xarray": (lambda: pytest.importorskip("xarray").DataArray([1.0]), first),
    "torch tensor": (lambda: pytest.importorskip("torch").ones(1), first),
}


@pytest.mark.parametrize("name", CASES)
def test_a_change_is_noticed(name):
    make, change = CASES[name]
    held = make()

    def model():
        return held.push

    before = Snapshot(model)
    assert before.matches(Snapshot(model))
    change(held)
    assert not before.matches(Snapshot(model))


def test_what_a_users_loop_moves_on_is_no_change():
    log, rng, rows = logging.Logger("loop"), np.random.default_rng(0), (x for x in range(3))
    log.addHandler(logging.StreamHandler(io.StringIO()))
    held = log, rng, rows
    before = Snapshot(held)
    log.error("%s", rng.normal() + next(rows))
    assert before.matches(Snapshot(held))
