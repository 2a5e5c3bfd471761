"""Kernels under several transforms at once. `python -m tests.drawn` draws many more."""

import jax
import numpy as np
import pytest

import jel
from tests.drawn.compositions import compare, draw_transforms
from tests.drawn.kernels import KERNELS


@pytest.mark.parametrize(
    ("name", "transforms"),
    [
        ("log_likelihood", ["map", "grad", "jacfwd", "jit"]),
        ("loss with a scale", ["scan", "grad", "grad", "jit"]),
        ("mean_interval", ["checkpoint", "map", "grad", "jacfwd", "jit"]),
    ],
)
def test_a_second_derivative_through_a_loop(rng, name, transforms):
    compare(rng, name, transforms)


def test_a_second_derivative_around_a_batch_of_estimates(rng):
    """It is only traced, since that is where a batch can go wrong, and compiling it is slow."""
    x = rng.normal(size=(40, 2))
    slopes = jax.vmap(jax.grad(lambda shift: KERNELS["estimate"].call(x + shift, None)[0]))
    assert jax.eval_shape(jax.jacrev(slopes), np.zeros(3)).shape == (3, 3)


def test_a_status_is_found_from_its_array():
    assert jel.Status(np.array(2, np.int8)) is jel.Status.NOT_CONVERGED
    with pytest.raises(ValueError, match="not a valid Status"):
        jel.Status(np.array(9))


@pytest.mark.parametrize("seed", range(2))
def test_drawn_compositions(seed):
    rng = np.random.default_rng(seed)
    compare(rng, "log_likelihood", [*draw_transforms(rng), "jit"])


def test_the_log_likelihood_outside_the_hull_is_no_nan_to_debug():
    with jax.debug_nans(True):
        assert jel.log_likelihood(np.array([1.0, 2.0, 3.0])) == -np.inf


def test_a_symbolic_number_of_rows_is_refused_with_a_way_that_works():
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    with pytest.raises(ValueError, match="pad with rows of weight zero"):
        jax.export.export(jax.jit(lambda g: jel.EL()(g).statistic))(rows)
