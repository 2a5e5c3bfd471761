"""JAX 0.10.2 gets this sum wrong by itself, whether or not jel is in the program."""

import pytest

from tests.helpers import python

SCRIPT = """
import jax, numpy as np
{start}
x = np.random.default_rng(0).normal(size=(30_000, 3)).astype("f4")
def product(x, u, c):
    return (u * (c * x).sum(axis=1))[:, None] * c
print(abs(compile_it(product)(x, x[:, 0], x[0]) - product(x, x[:, 0], x[0])).max())
"""
IN_A_USERS_JIT = "import jel; compile_it = jax.jit"
AFTER_JAX_HAS_STARTED = """
jax.numpy.ones(1)
from jel.backend.compilation.effort import Effort, compiled
compile_it = lambda function: compiled(function, Effort.FULL)
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", [IN_A_USERS_JIT, AFTER_JAX_HAS_STARTED], ids=["user", "late"])
def test_a_sum_between_two_products_is_right(start):
    assert float(python("-c", SCRIPT.format(start=start)).stdout) < 1e-5
