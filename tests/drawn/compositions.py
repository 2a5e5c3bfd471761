"""Kernels under drawn compositions of JAX's transforms, beside the plain call and its differences.

A kernel becomes a function of one number, which moves its rows along a drawn direction. Each
transform then gives the same function again, or its derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.drawn.common import AGREED, assert_close, pick
from tests.drawn.kernels import KERNELS

_STEP = 1e-3
# The weights of the values at -2, -1, 0, 1 and 2 steps, for each order of derivative.
_DIFFERENCES = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


def _in_two_lanes(mapped):
    """The second lane is another problem, so a batch that mixed its lanes would be seen."""
    return lambda f: lambda t: mapped(f, jnp.stack([t, t + 0.1]))[0]


def _carried(f):
    """A loop in which the kernel's argument comes from the state, and in part from outside."""

    def looped(t):
        def step(state, _):
            return (state[0] - 0.1, f(t + state[0])), None

        return lax.scan(step, (0 * t + 0.1, 0 * t), length=2)[0][1]

    return looped


UNCHANGED = {
    "jit": jax.jit,
    "vmap": _in_two_lanes(lambda f, lanes: jax.vmap(f)(lanes)),
    "map": _in_two_lanes(lax.map),
    "scan": _carried,
    "checkpoint": jax.checkpoint,
    "cond": lambda f: lambda t: lax.cond(t < 1, f, jnp.sin, t),
}
DERIVATIVES = {"grad": jax.grad, "jacfwd": jax.jacfwd}


def draw_transforms(rng):
    """Names of transforms, innermost first. Most draws have two derivatives."""
    names = [pick(rng, list(UNCHANGED)) for _ in range(rng.integers(1, 4))]
    names += [pick(rng, list(DERIVATIVES)) for _ in range(pick(rng, [0, 1, 2, 2, 2]))]
    return [names[k] for k in rng.permutation(len(names))]


def compare(rng, name, transforms):
    kernel, (x, direction) = KERNELS[name], rng.normal(size=(2, 40, 2))
    x -= 0.5 * x.mean(axis=0)
    weights = rng.uniform(0.5, 2, len(x)) if kernel.takes_weights and rng.random() < 0.5 else None

    def plain(t):
        return kernel.call(x + 0.05 * t * direction, weights)[0]

    composed = plain
    for transform in transforms:
        composed = (UNCHANGED | DERIVATIVES)[transform](composed)
    order = sum(transform in DERIVATIVES for transform in transforms)
    values = np.array([plain(_STEP * k) for k in range(-2, 3)])
    expected = _DIFFERENCES[order] @ values / _STEP**order
    what = f"{name} under {', '.join(transforms)}"
    assert_close(composed(0.0), expected, what, 1e-4, abs(expected) + 1e-4 * abs(values).max())


def check_composition(rng, further_peers, most_levels):
    try:
        compare(rng, pick(rng, list(KERNELS)), draw_transforms(rng))
    finally:
        jax.clear_caches()
    return AGREED
