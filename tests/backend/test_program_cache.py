"""The compiled code that jel keeps is bounded, and what is in use is not dropped."""

import gc
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

import jel
from jel.backend.compilation import program_cache
from tests.helpers import compilations


@pytest.fixture
def doubled(monkeypatch):
    """A kernel, with room for three programs."""
    monkeypatch.setattr(program_cache, "MOST_KEPT", 1300)
    return program_cache.kernel(lambda x: 2 * x)


def compiles(function, size):
    with compilations() as compiled:
        function(np.ones(size))
    return bool(compiled)


def test_the_least_recently_used_is_dropped(doubled):
    found = [compiles(doubled, size) for size in (1, 2, 3, 1, 4, 1, 2)]
    assert found == [True, True, True, False, True, False, True]


def test_a_dropped_program_is_freed(doubled):
    doubled(np.ones(1))
    jitted = weakref.ref(next(reversed(program_cache._recent)).jitted)
    for size in 2, 3, 4:
        doubled(np.ones(size))
    gc.collect()
    assert jitted() is None


def test_a_program_that_is_held_is_not_dropped(doubled):
    with program_cache.held_in(_held := set()):
        doubled(np.ones(1))
    for size in 2, 3, 4:
        doubled(np.ones(size))
    assert not compiles(doubled, 1)


def test_a_fit_with_a_new_constant_compiles_nothing(rng):
    x = rng.exponential(size=200)

    def huber(c):
        return jel.fit(lambda t, x: jnp.clip(x - t, -c, c), x, 1.0).params

    huber(1.0)
    with compilations() as compiled:
        estimate = huber(1.7)
    assert compiled == []
    assert np.clip(x - estimate, -1.7, 1.7).mean() == pytest.approx(0, abs=1e-9)
