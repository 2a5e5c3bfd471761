"""Kernels under several transforms at once. `python -m tests.drawn` draws many more."""

import jax
import numpy as np
import pytest

import jel
from tests.drawn.compositions import compare, draw_transforms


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
