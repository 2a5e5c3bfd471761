"""JAX's settings reach every thread and callback that computes for a study."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jel
from jel.backend import launching
from jel.studies.execution import tally
from tests.studies.test_running import data_sets

CONFIG = {"n": 20, "runs": 2000, "likelihood": "Hotelling"}
CONFIG |= {"process": {"name": "independent", "innovations": "exponential"}}


def test_threads_have_the_callers_settings_and_give_them_back(monkeypatch):
    def seen(_):
        names = "jax_default_matmul_precision", "jax_disable_jit", "jax_default_device"
        return *(jax.config.values[x] for x in names), jax.sharding.get_abstract_mesh().axis_names

    def everywhere():
        started = launching.started_ahead([map(seen, [0])])
        return {*launching.on_all_cores(seen, range(8), 0, 2), *next(started)}

    monkeypatch.setattr(launching, "worker_count", lambda: 2)
    device = jax.devices()[1]
    with jax.default_matmul_precision("highest"), jax.disable_jit(), jax.default_device(device):
        assert everywhere() == {("highest", True, device, ())}
    with jax.set_mesh(jax.make_mesh((2,), ("rows",))):
        assert everywhere() == {(None, False, None, ("rows",))}
    assert everywhere() == {(None, False, None, ())}


@pytest.mark.parametrize("on_a_pool", [False, True])
def test_a_study_stays_on_the_default_device(monkeypatch, on_a_pool):
    used, run = set(), tally.Batch.run

    def watched(batch, runs):
        used.update([jnp.zeros(1).device, *batch.devices])
        return run(batch, runs)

    monkeypatch.setattr(tally.Batch, "run", watched)
    with jax.default_device(jax.devices()[1]), ThreadPoolExecutor(1) as pool:
        jel.run_study(CONFIG, executor=pool if on_a_pool else None)
    assert used == {jax.devices()[1]}


def test_other_random_bits_are_used_for_every_run():
    usual = jel.run_study(CONFIG, devices=1).rows
    with jax.threefry_partitionable(False), ThreadPoolExecutor(1) as pool:
        x = np.asarray(data_sets(CONFIG)[0])[..., 0]
        (row,) = jel.run_study(CONFIG, devices=1).rows
        assert jel.run_study(CONFIG, executor=pool).rows == [row] != usual
    assert row["rejections"] == np.sum(stats.ttest_1samp(x, 0, axis=1).pvalue <= 0.05)


def test_a_study_under_a_mesh_of_the_callers():
    config = {"n": 12, "runs": 40, "likelihood": "Hotelling"}
    with jax.set_mesh(jax.make_mesh((2,), ("rows",))):
        rows = jel.run_study(config).rows
    assert rows == jel.run_study(config).rows


@pytest.fixture
def _float32_by_default():
    jax.config.update("jax_enable_x64", False)
    yield
    is_restored = not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    assert is_restored


@pytest.mark.usefixtures("_float32_by_default")
@pytest.mark.parametrize(("vmap_method", "devices"), [("sequential", 2), (None, 1)])
def test_a_rival_and_a_process_that_call_scipy_and_numpy(tmp_path, vmap_method, devices):
    call = functools.partial(jax.pure_callback, vmap_method=vmap_method)

    def drawn(seed):
        return np.random.default_rng(int(seed)).gamma(2, size=(15, 1)) - 2

    def gamma(key, n, p):
        return call(drawn, jax.ShapeDtypeStruct((n, p), float), jax.random.bits(key, (), "uint32"))

    def signed_ranks(x):
        assert x.dtype == np.float64
        return np.float64(stats.wilcoxon(np.asarray(x)[:, 0]).pvalue)

    def wilcoxon(data, key):
        return call(signed_ranks, jax.ShapeDtypeStruct((), data.dtype), data)

    config = {"process": gamma, "n": 15, "likelihood": "Hotelling", "rival": wilcoxon}
    for runs in (30, 60):
        jel.run_study(config | {"runs": runs, "keep_runs": True}, tmp_path, devices=devices)
    source = jel.studies.config.read_study(config).cells[1].generator
    keys = jax.random.wrap_key_data(source.keys_of(0, np.arange(60))[0])
    seeds = jax.vmap(lambda key: jax.random.bits(key, (), "uint32"))(keys)
    pvalues = np.loadtxt(tmp_path / "runs.csv", delimiter=",", skiprows=1)[60:, 4]
    assert pvalues == pytest.approx([signed_ranks(drawn(seed)) for seed in seeds], rel=1e-9)
