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

ROOT = Path(__file__).parent.parent
quiet = pytest.mark.filterwarnings("ignore::jel.JelWarning")


def matrix(name):
    return np.column_stack(list(jel.datasets.load(name).values()))


def python(*arguments, cwd=ROOT, check=True, env=None):
    """Run Python in a new process, with JAX's default settings."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=plain_environment() | (env or {}),
        capture_output=True,
        text=True,
        check=check,
    )


def plain_environment():
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    return environment | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}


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
