"""Kernels on arrays that are sharded over a mesh: the rows of one problem, or a batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jel
from tests import direct
from tests.drawn.kernels import KERNELS
from tests.helpers import assert_close


def split_over(axis_type):
    mesh = jax.make_mesh((2,), ("data",), axis_types=(axis_type,))
    return NamedSharding(mesh, PartitionSpec("data"))


def most_exchanged(compiled):
    """The most entries in any array that the devices send one another."""
    kinds = "all-reduce|all-gather|all-to-all|collective-permute"
    results = " ".join(re.findall(rf" = (.*?) (?:{kinds})\(", compiled.as_text()))
    shapes = re.findall(r"\[([\d,]*)\]", results)
    return max(np.prod([int(size) for size in shape.split(",") if size]) for shape in shapes)


@pytest.mark.quick_cases("loss")
@pytest.mark.parametrize(
    ("name", "n", "axis_type"),
    [
        ("EL", 140_000, AxisType.Auto),  # so long that one device would take it in blocks
        ("loss", 400, AxisType.Explicit),
        ("mean_interval", 400, AxisType.Explicit),
    ],
)
def test_sharded_rows_exchange_only_small_sums(rng, name, n, axis_type):
    given = rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n)
    function = jax.jit(jax.value_and_grad(lambda *given: KERNELS[name].call(*given)[0]))
    rows = split_over(axis_type)
    with jax.set_mesh(rows.mesh):
        sharded = jax.device_put(given, rows)
        compiled = function.lower(*sharded).compile()
        value, gradient = compiled(*sharded)
    assert most_exchanged(compiled) < 20
    expected, expected_gradient = function(*given)
    assert float(value) == pytest.approx(float(expected), rel=1e-9)
    assert_close(gradient, expected_gradient, rtol=1e-6, atol=1e-12)


def test_probabilities_are_sharded_as_the_rows_are_though_no_mesh_is_set(rng):
    g, rows = rng.normal(size=(40, 2)), split_over(AxisType.Explicit)
    ratio = jel.EL()(jax.device_put(g, rows))
    assert float(ratio.statistic) == pytest.approx(direct.el(g))
    assert ratio.probabilities.sharding.is_equivalent_to(rows, 1)


def test_a_sharded_batch_with_hard_lanes(rng):
    batch, lanes = rng.normal(size=(8, 30, 2)), split_over(AxisType.Explicit)
    expected = [direct.el(g[:, : 1 if k % 3 == 0 else 2]) for k, g in enumerate(batch)]
    batch[::3, :, 1] = batch[::3, :, 0]
    with jax.set_mesh(lanes.mesh):
        found = jax.vmap(jel.EL())(jax.device_put(batch, lanes)).statistic
    assert_close(found, expected, rtol=1e-9)


def test_a_moment_function_may_close_over_sharded_rows(rng):
    y, x = rng.normal(size=40), rng.normal(size=(40, 2))
    rows = split_over(AxisType.Explicit)
    with jax.set_mesh(rows.mesh):
        response, design = jax.device_put((y, x), rows)
        found = jel.estimate(
            lambda b, _: design * (response - design @ b)[:, None], None, jnp.zeros(2)
        )
    assert_close(found.params, np.linalg.lstsq(x, y)[0])


def test_a_gradient_outside_jit_of_a_kernel_that_holds_constants(rng):
    g, rows = rng.normal(size=(40, 2)), split_over(AxisType.Explicit)
    with jax.set_mesh(rows.mesh):
        found = jax.grad(jel.loss)(jax.device_put(g, rows))
    step = 1e-5 * rng.normal(size=g.shape)
    change = (jel.loss(g + step) - jel.loss(g - step)) / 2
    assert np.sum(np.asarray(found) * step) == pytest.approx(float(change), rel=1e-6)
