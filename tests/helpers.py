"""Data, and ways to watch jel from outside."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jel
from jel.backend.executors import eagerly, to_numpy
from jel.likelihoods.base import evaluate
from tests.conftest import CACHE

ROOT = Path(__file__).parent.parent
quiet = pytest.mark.filterwarnings("ignore::jel.JelWarning")


def assert_close(actual, desired, *tolerances, equal_nan=False, **options):
    """`assert_allclose`, which fails on any NaN unless the test says that it expects some."""
    np.testing.assert_allclose(actual, desired, *tolerances, equal_nan=equal_nan, **options)  # noqa: TID251


def assert_equal(actual, desired, equal_nan=False):
    """`assert_array_equal`, which does the same."""
    np.testing.assert_array_equal(actual, desired)  # noqa: TID251
    assert equal_nan or np.all(np.asarray(actual) == np.asarray(actual)), "a NaN was not expected"


def matrix(name):
    return np.column_stack(list(jel.datasets.load(name).values()))


def python(*arguments, cwd=ROOT, check=True, env=None):
    """Run Python in a new process, with JAX's default settings."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=plain_environment(env),
        capture_output=True,
        text=True,
        check=check,
    )


def plain_environment(changes=None):
    """The environment with JAX's default settings, but for the cache. A change to None unsets."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    environment |= CACHE | {"PYTHONPATH": str(ROOT)} | (changes or {})
    return {name: value for name, value in environment.items() if value is not None}


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever JAX compiles something."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def in_numpy(likelihood, g, weights=None):
    """The ratio from the NumPy executor. The moments and the weights may have lanes."""
    with eagerly():
        ratio = evaluate(to_numpy(likelihood), g, weights)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(ratio))
    return ratio


def stacked(function, batch):
    """`function` on each item in turn, stacked as vmap would."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, batch))
