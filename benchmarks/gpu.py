"""`python -m benchmarks.gpu` compiles jel's batches for an H100, and counts what XLA made.

It needs no GPU, only the `cuda` extra. Nothing runs, so these are counts and sizes, never times.
"""

import argparse
import contextlib
import functools
import os
import re
from typing import NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

import jel
from benchmarks.timing import show
from jel.backend import batch
from jel.studies.execution import tally

MOST_LAUNCHES, MOST_SPACE = 20, 2.5  # in a batched Newton step; of a vmap, relative to its input

# An H100 with 80 GB, as XLA's GpuTargetConfigProto describes a device.
_DEVICE = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
_NO_LAUNCH = {"after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


def compiled_for_a_gpu(function, *arguments):
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_DEVICE, topology="1x1x1"
    )
    there = NamedSharding(topologies.make_mesh(topology, (1,), ("device",)), PartitionSpec())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments
    )
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        return jax.jit(function).lower(*shapes).compile()


class Cost(NamedTuple):
    """What one pass through some code costs. A branch counts as its dearer side."""

    launches: int
    waits: int  # of the host for the device, to learn whether a loop goes on or a branch is taken


class Code:
    """The text of a compiled program, by computation."""

    def __init__(self, compiled):
        found = _COMPUTATION.findall(compiled.as_text())
        self._lines = {name: text.splitlines() for name, text in found}

    def cost(self, name):
        """A loop of known length counts in full, and any other as one pass."""
        launches = waits = 0
        for line in self._lines[name]:
            operation = _OPERATION.search(line)[1]
            if operation == "while":
                inner = self.cost_of_a_pass(line)
                passes = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                launches += inner.launches * (int(passes[1]) if passes else 1)
                waits += (inner.waits - 1) * int(passes[1]) if passes else inner.waits
            elif operation in ("conditional", "call"):
                callees = re.search(r"(?:_computations?|to_apply)=(.*?)(?:, metadata|$)", line)[1]
                inner = max(map(self.cost, re.findall(r"%([\w.-]+)", callees)))
                launches += inner.launches
                waits += inner.waits + (operation == "conditional")
            else:
                launches += operation not in _NO_LAUNCH
        return Cost(launches, waits)

    def cost_of_a_pass(self, loop):
        """The body of a loop and, unless its length is known, its condition."""
        parts = ["body"] if "known_trip_count" in loop else ["body", "condition"]
        costs = [self.cost(re.search(rf"{part}=%([\w.-]+)", loop)[1]) for part in parts]
        return Cost(sum(each.launches for each in costs), 1 + sum(each.waits for each in costs))

    def step_of(self, scope):
        """The dearest pass through a loop that stands directly in this named scope."""
        is_the_loop = re.compile(rf' while\(.*op_name="[^"]*\b{scope}\)*/while"')
        lines = (line for lines in self._lines.values() for line in lines)
        return max(map(self.cost_of_a_pass, filter(is_the_loop.search, lines)))


def bare_newton(g):
    """Plain EL's statistic with no step control and no check: a floor, and not a solver."""

    def step(state):
        multiplier, _, steps = state
        design = g / (1 + g @ multiplier)[:, None]
        gradient = design.sum(axis=0)
        direction = jnp.linalg.solve(design.T @ design, gradient)
        return multiplier + direction, gradient @ direction, steps + 1

    with jax.named_scope("newton_steps"):
        multiplier, *_ = jax.lax.while_loop(
            lambda state: (state[1] > 1e-12) & (state[2] < 24),
            step,
            (jnp.zeros(g.shape[1]), jnp.ones(()), 0),
        )
    return 2 * jnp.log1p(g @ multiplier).sum()


def chunk_of_a_study(config):
    """The function and arguments that a study would send to the GPU."""

    class Sent(Exception):
        pass

    def send(function, inputs, lanes, *_):
        mapped = functools.partial(batch._map_on_devices, function, chunk_size=lanes, mesh=None)
        raise Sent(mapped, jax.tree.map(lambda x: rows(lanes, *x.shape[1:], dtype=x.dtype), inputs))

    def shapes_only(self, keys):
        return jax.tree.map(lambda x: rows(len(keys), *x.shape), self._cells[0].generator.shapes())

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(jax, "default_backend", return_value="gpu"))
        patches.enter_context(mock.patch.object(tally, "map_on_devices", send))
        patches.enter_context(mock.patch.object(tally.Batch, "_drawn", shapes_only))
        try:
            jel.run_study(config, devices=1)
        except Sent as sent:
            return sent.args
    raise RuntimeError("the study compiled nothing")


def rows(*shape, dtype=np.float64):
    return jax.ShapeDtypeStruct(shape, dtype)


def pvalue_by(calibration, likelihood):
    return lambda g: calibration(likelihood, g).pvalue


def training_step(weights, x, y):
    def objective(weights):
        errors = y - x @ weights
        return (errors**2).mean() + jel.loss(x[:, :4] * errors[:, None], scale=1.0)

    return weights - 0.1 * jax.grad(objective)(weights)


def upper_bound(x):
    known = x[:, 1:] if x.shape[1] > 1 else None
    return jel.mean_interval(x[:, 0], constraints=known, side="upper").upper


DATA_SETS = "vmap of EL(), 100,000 data sets of 200 by 5"
WORK = {
    "a bare Newton solve of the same data sets": lambda: (
        jax.vmap(bare_newton),
        rows(100_000, 200, 5),
    ),
    DATA_SETS: lambda: (jax.vmap(lambda g: jel.EL()(g).statistic), rows(100_000, 200, 5)),
    "Bootstrap(99_999) of EL(), 500 by 5": lambda: (
        pvalue_by(jel.Bootstrap(99_999), jel.EL()),
        rows(500, 5),
    ),
    "WienerPaths(9_999) of ExpansiveBlockEL(), 500 by 3": lambda: (
        pvalue_by(jel.WienerPaths(9_999), jel.ExpansiveBlockEL()),
        rows(500, 3),
    ),
    "a study's chunk of EL(), 200 by 5": lambda: chunk_of_a_study(
        {"n": 200, "p": 5, "runs": 10**6, "calibration": "ChiSquare"}
    ),
    "Subsampling() of PenalizedEL(), 200 by 1,000": lambda: (
        pvalue_by(jel.Subsampling(), jel.PenalizedEL()),
        rows(200, 1000),
    ),
    "SignFlip(9_999) of PenalizedEL(), 100 by 5,000": lambda: (
        pvalue_by(jel.SignFlip(9_999), jel.PenalizedEL()),
        rows(100, 5000),
    ),
    "a bound's gradient, 300 rows": lambda: (jax.grad(upper_bound), rows(300, 1)),
    "a bound's gradient, 300 rows and 3 constraints": lambda: (jax.grad(upper_bound), rows(300, 4)),
    "a training step with loss, 4,096 by 4 in float32": lambda: (
        training_step,
        *(rows(*shape, dtype=np.float32) for shape in [(32,), (4096, 32), (4096,)]),
    ),
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("word", nargs="?", default="", help="only the work whose name has this")
    word, table, misses = parser.parse_args().word, [], []
    jax.config.update("jax_enable_x64", True)
    for name in filter(lambda name: word in name, WORK):
        compiled = compiled_for_a_gpu(*WORK[name]())
        code, memory = Code(compiled), compiled.memory_analysis()
        is_penalized = "PenalizedEL" in name or "loss" in name
        is_a_bound = "bound" in name
        scope = "bound" if is_a_bound else "penalized_steps" if is_penalized else "newton_steps"
        step = code.step_of(scope)
        sizes = memory.argument_size_in_bytes, memory.temp_size_in_bytes
        table.append([name, *(f"{size / 1e6:,.2f} MB" for size in sizes), *step])
        if is_a_bound and step.waits > 1:
            misses.append(f"{name}: a loop of unknown length inside the search")
        if step.launches > MOST_LAUNCHES and not (is_penalized or is_a_bound or "bare" in name):
            misses.append(f"{name}: more than {MOST_LAUNCHES} launches")
        if name == DATA_SETS and sizes[1] > MOST_SPACE * sizes[0]:
            misses.append(f"{name}: a work space of more than {MOST_SPACE} times its input")
    header = ["work", "input", "work space", "launches in a step", "host waits in a step"]
    show(f"Compiled for an H100 by JAX {jax.__version__}", header, table)
    print(*(f"Missed: {miss}" for miss in misses), sep="\n")


if __name__ == "__main__":
    main()
