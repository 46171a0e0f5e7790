"""The shortcuts of the low-rank kernel against the products that they stand for."""

import numpy as np
import pytest
from support import Walk, close, host, tiny

import smcvar
from smcvar._backend import backend_of
from smcvar._kernels.low_rank import make_basis, make_nodes


@pytest.mark.parametrize(
    ("dtype", "tolerance", "rank"),
    [("float64", 1e-11, 2), ("float64", 1e-11, 25), ("float32", 2e-4, 256)],
)
def test_quadratic_forms_of_the_basis(lib, dtype, tolerance, rank):
    rng = np.random.default_rng(rank)
    ends = lib.array([-3.0, 3.0], dtype)
    backend = backend_of(ends)
    on_nodes = host(make_nodes(backend, ends, rank))
    spread = np.concatenate([[-3, 3], on_nodes, rng.uniform(-3, 3, 50)])
    cores, factors = rng.uniform(-1, 1, (2, rank, rank)), rng.random(len(spread))
    for x in (spread, np.ones_like(spread)):
        with backend.running():
            basis = make_basis(backend, lib.array(x, dtype), rank)
            diagonal = basis.diagonal(backend, lib.array(cores, dtype))
            gram = basis.gram(backend, lib.array(factors / len(x), dtype))
        values = host(basis.values).astype(float)
        close(diagonal, (cores @ values * values).sum(axis=1), tolerance)
        close(gram, values * factors @ values.T / len(x), tolerance)


@tiny
def test_one_long_jump_does_not_fail_a_smoothers_check():
    def jump(rng, t, x_prev):
        x = 0.8 * x_prev + rng.normal(x_prev.shape)
        x[0] = 0.8 * x_prev[0] - 9 * np.sign(x_prev[0])  # the first particle is always probed
        return x

    y, model = np.zeros(4), Walk(sample_transition=jump, log_observation=lambda t, x, y: 0 * x)
    low, dense = (
        smcvar.smooth(model, y, 600, rank=rank, ess_threshold=1, rng=0) for rank in (40, None)
    )
    assert low.reliable.all()
    np.testing.assert_allclose(low.std_error, dense.std_error, rtol=1e-3)


@pytest.mark.parametrize("n", [100, 902, 1000])
def test_long_rows_multiply_in_pieces(lib, n):
    rng = np.random.default_rng(n)
    for first, second in [((), ()), ((2,), ()), ((), (2,)), ((2,), (2,))]:
        a, b = rng.random((*first, 24, n)), rng.random((*second, 24, n))
        found = backend_of(lib.array(a)).tuned.row_products(lib.array(a), lib.array(b))
        close(found, a @ b.swapaxes(-1, -2))
