"""Tests run in float64 unless they say otherwise, with JAX's strictest promotion rules."""

import gc
import os
import socket
from importlib.metadata import version
from pathlib import Path

from jel.backend.compilation import effort

# Two CPU devices, for shard_map. Compiling takes most of the suite's time, so XLA works less hard
# here. The tests that run jel in a new process use its defaults.
FLAGS = ["--xla_force_host_platform_device_count=2", "--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
# The caller's own flags come last and hold, as --xla_cpu_max_isa=AVX does for an older processor.
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
# The workers, the processes that they start and later runs all share one cache of compiled code.
# It is the tests' own, so the user's is left alone.
CACHE = {
    "JAX_COMPILATION_CACHE_DIR": str(Path(__file__).parent.parent / ".pytest_cache" / "compiled"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}
os.environ.update(CACHE)

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)
effort._OPTIONS[effort.Effort.SOME] = effort._OPTIONS[effort.Effort.FULL]

BROAD = (
    "test_platforms.py",
    "test_reference_values.py",
    "test_extending.py",
    "applied/",
    "backend/",
    "data/",
    "inference/models/",
    "inference/test_nulls.py",
    "inference/test_weak_identification.py",
    "kernels/test_compositions.py::test_a_status",
    "kernels/test_meshes.py::test_a_gradient",
    "studies/test_stored.py",
)
# Slow to compile, and made of parts that other broad tests cover.
NOT_BROAD = ("a_loop[interval]", "a_loop[profile]", "a_loop[estimate]", "Bootstrap]", "Paths]")
NOT_BROAD += ("safeguards[fit]", "safeguards[sieve]", "give_the_same")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_in_a_broad_file = item.nodeid.removeprefix("tests/").startswith(BROAD)
        if is_in_a_broad_file and not item.name.endswith(NOT_BROAD):
            item.add_marker("broad")
        quick = item.get_closest_marker("quick_cases")
        if quick and not item.callspec.id.startswith(quick.args):
            item.add_marker("slow")


def pytest_collection_finish():
    """Tracing makes millions of objects, and collecting them would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.fixture(autouse=True)
def _forget_earlier_work():
    """Or else which executor a test gets would depend on the tests before it."""
    effort._work_done.clear()
