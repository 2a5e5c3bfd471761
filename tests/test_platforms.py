"""Every kernel on several devices, lowered for CUDA, and by the branches for other backends.

The likelihoods' own kernels have the first two in `likelihoods/test_transforms.py`.
"""

import contextlib
import functools
import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jel
from jel.backend.batch import map_on_devices
from jel.backend.compilation.tracing import detached, on_flat_vector
from jel.studies.execution import tally
from tests.calibration.test_kernels import PAIRS
from tests.helpers import assert_close, quiet, stacked


def symmetric(centre, x):
    return jnp.stack([x - centre, (x - centre) ** 3], axis=1)


def spread(theta, x):
    return jnp.stack([x - theta[0], (x - theta[0]) ** 2 - theta[1]], axis=1)


def calibrated(calibration, likelihood):
    return lambda x: calibration(likelihood, x).pvalue


def eager_pvalue(calibration, likelihood, x):
    return jel.moment_test(x, likelihood, calibration).pvalue


KERNELS = {
    "estimate": lambda x: jel.estimate(symmetric, x[:, 0], jnp.zeros((), x.dtype)).params,
    "estimate's gradient": jax.grad(
        lambda x: jel.estimate(lambda t, _: x[:, 0] + 2 - t**3, None, jnp.ones((), x.dtype)).params
    ),
    "profile": lambda x: (
        jel.profile(spread, x[:, 0], jnp.ones(2, x.dtype), lambda t: t[1] ** 0.5, 0.9).params
    ),
    "censored_ratio": jax.grad(
        lambda x: jel.censored_ratio(lambda t: t - 1, abs(x[:, 0]), x[:, 1] > -0.5).statistic
    ),
    "mean_interval": jax.grad(lambda x: jel.mean_interval(x[:, 0], side="upper").upper),
    "interval": jax.grad(
        lambda x: jel.interval(spread, x[:, 0], jnp.ones(2, x.dtype), jnp.prod, side="lower").lower
    ),
    "a critical value": lambda x: jel.F()(jel.EL(), x).null.critical_value(0.9),
    "loss": jax.grad(jel.loss),
    "log_likelihood": jax.grad(jel.log_likelihood),
    "a p-value's gradient": jax.grad(calibrated(jel.F(), jel.EL())),
    "estimate_alpha": lambda x: jel.estimate_alpha(x.T),
    "estimate_kappa": lambda x: jel.estimate_kappa(x.T),
    **{type(pair[0]).__name__: calibrated(*pair) for pair in PAIRS},
}
# The eager test gives these p-values with less compiling.
IN_NUMPY = {
    type(calibration).__name__: functools.partial(eager_pvalue, calibration, likelihood)
    for calibration, likelihood in PAIRS
}
BATCH = np.random.default_rng(0).normal(0.1, 1, (2, 48, 2))
_AS_IF = jax.make_user_context(False)  # so that `jit` knows which branch it traced
each_kernel = pytest.mark.parametrize("name", KERNELS)


@contextlib.contextmanager
def as_if_on_a_gpu():
    with pytest.MonkeyPatch.context() as patch, _AS_IF(True):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


@pytest.mark.quick_cases("log_likelihood", "Bootstrap")
@quiet
@each_kernel
def test_sharded_and_by_the_branches_for_a_gpu_it_equals_a_loop(name):
    expected = stacked(IN_NUMPY.get(name) or jax.jit(KERNELS[name]), BATCH)
    assert np.isfinite(expected).all()
    mesh, spec = jax.sharding.Mesh(jax.devices(), ("data",)), PartitionSpec("data")
    sharded = jax.shard_map(jax.vmap(KERNELS[name]), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_close(jax.jit(sharded)(BATCH), expected, rtol=1e-7, atol=1e-12)
    with as_if_on_a_gpu():
        found = jax.jit(jax.vmap(KERNELS[name]))(BATCH)
    assert_close(found, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.quick_cases("mean_interval", "loss", "Bootstrap")
@each_kernel
def test_lowers_for_cuda_in_float32_at_full_precision(name):
    batch = jax.ShapeDtypeStruct((16, 48, 2), np.float32)
    with as_if_on_a_gpu():
        exported = jax.export.export(jax.jit(jax.vmap(KERNELS[name])), platforms=["cuda"])(batch)
    assert [value.dtype for value in exported.out_avals] == [np.float32]
    module = exported.mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def hard_batch(rng):
    """Enough lanes to be chunked on a CPU, of which many are left to the careful solver."""
    batch = rng.normal(size=(4100, 6, 2))
    batch[::7, :, 1] = batch[::7, :, 0]
    batch[::11, :, 0] = np.abs(batch[::11, :, 0]) * (np.arange(6) > 1)
    return jax.vmap(jel.EL())(batch).statistic


SIZED = {
    "many lanes": hard_batch,
    "long": lambda rng: jel.EL()(rng.normal(size=(140_000, 2))).statistic,
    "lanes of many columns": lambda rng: jax.vmap(jel.EL())(rng.normal(size=(3, 60, 7))).statistic,
    "wide": lambda rng: jel.PenalizedEL()(rng.normal(size=(20, 30_000))).statistic,
    "eager": lambda rng: (
        jel.mean_test(rng.normal(size=(300, 2)), 0, None, jel.Bootstrap(50_000)).pvalue
    ),
}


@pytest.mark.quick_cases("many lanes", "wide")
@pytest.mark.parametrize("name", SIZED)
def test_sizes_at_which_the_branches_differ(name):
    expected = SIZED[name](np.random.default_rng(0))
    with as_if_on_a_gpu():
        assert_close(SIZED[name](np.random.default_rng(0)), expected, rtol=1e-8)


@quiet
@pytest.mark.parametrize("measure", ["rejection", "critical_value"])
def test_a_study_gives_the_same_table(measure):
    calibration = ["ChiSquare", {"name": "Bootstrap", "replicates": 99}]
    config = {"n": 20, "runs": 40, "measure": measure, "calibration": calibration}
    expected = jel.run_study(config).rows
    with as_if_on_a_gpu():
        found = jel.run_study(config).rows
    assert found == [pytest.approx(row, nan_ok=True) for row in expected]


CRITICAL_VALUES = {"n": 100, "p": 2, "measure": "critical_value"}
CRITICAL_VALUES |= {"calibration": {"name": "Bootstrap", "replicates": 9999}}
FITS = {"n": 500, "p": 49, "measure": "interval", "process": "linear_model", "likelihood": "HC3"}
FITS |= {"model": "gaussian", "of": 1, "truth": 1.0}


@pytest.mark.parametrize("config", [CRITICAL_VALUES, FITS], ids=["critical values", "fits"])
def test_a_studys_chunk_keeps_to_the_memory_budget(monkeypatch, config):
    class Measured(Exception):
        pass

    def measure(kernel, inputs, lanes, *others):
        if len(inputs) == 1:  # only the keys, from which the data sets are drawn
            return map_on_devices(kernel, inputs, lanes, *others)
        mapped = jax.jit(lambda f, x: jax.lax.map(lambda item: f(*item), x, batch_size=lanes))
        raise Measured(mapped.lower(kernel, inputs).compile().memory_analysis().temp_size_in_bytes)

    monkeypatch.setattr(tally, "map_on_devices", measure)
    with as_if_on_a_gpu(), pytest.raises(Measured) as caught:
        jel.run_study(config | {"runs": 1000}, devices=1)
    assert 2**27 < caught.value.args[0] < 1.25 * 2**30


def test_a_small_fit_and_a_caller_of_workers_leave_the_gpu_alone(monkeypatch, rng):
    gpu, cpu = jax.devices()
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else gpu])
    places = []

    def submit(*_):
        places.append(jnp.zeros(()).device)
        raise KeyboardInterrupt

    with as_if_on_a_gpu(), ThreadPoolExecutor(1) as pool:
        kept = detached(on_flat_vector(jnp.subtract, jnp.ravel, np.ones(1), rng.normal(size=50)))
        monkeypatch.setattr(pool, "submit", submit)
        with pytest.raises(KeyboardInterrupt):
            jel.run_study({"n": 50}, executor=pool)
    assert {*places, *(leaf.device for leaf in jax.tree.leaves(kept))} == {cpu}


def test_a_traced_estimate_keeps_no_tracer():
    x = BATCH[0, :, 0]

    @jax.jit
    def centre(shift):
        return jel.estimate(lambda t, x: x + shift - t, x, 0.0).params

    gc.freeze()  # or the check would search every object that earlier tests made
    with jax.checking_leaks():
        assert centre(2.0) == pytest.approx(x.mean() + 2)
