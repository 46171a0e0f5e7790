"""Outside a run, the program may have asked for products with fewer digits."""

import numpy as np
import pytest
from scipy import stats

from smcvar.log_density import multivariate_normal
from smcvar.models import LinearGaussian

COVARIANCE, Y = [[1.3, 0.5], [0.5, 2.1]], [[0.7, -1.9], [2.3, 0.1]]
LAW = stats.multivariate_normal(cov=COVARIANCE)


def test_autocast_on_torch():
    torch = pytest.importorskip("torch")
    y, model = torch.tensor(Y, requires_grad=True), LinearGaussian(initial_covariance=COVARIANCE)
    with torch.autocast("cpu"):
        found = multivariate_normal(y, 0.0, torch.tensor(COVARIANCE)), model.log_initial(y)
        assert torch.is_autocast_enabled("cpu")
    np.testing.assert_allclose(torch.stack(found).detach(), [LAW.logpdf(Y)] * 2, rtol=1e-6)
    found[0].sum().backward()
    np.testing.assert_allclose(y.grad, -np.array(Y) @ np.linalg.inv(COVARIANCE), rtol=1e-5)


def test_every_product_on_jax_asks_for_the_highest_precision():
    jax = pytest.importorskip("jax")
    program = jax.jit(multivariate_normal).lower(np.array(Y), 0.0, np.array(COVARIANCE)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
