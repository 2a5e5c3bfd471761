"""What keeps the first answer quick: small programs, safeguards left out, threads and caches."""

import os
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax.experimental.compilation_cache import compilation_cache

import jel
from jel.backend import launching
from jel.backend.compilation import effort
from jel.backend.compilation.effort import safeguards
from jel.backend.executors import eagerly
from jel.backend.jax_state import backend
from jel.cli import main
from jel.studies.cells.base import LikelihoodCell
from jel.studies.execution import code_cache, tally
from tests.conftest import CACHE
from tests.helpers import assert_close, assert_equal, compilations, python, quiet


def instruments(theta, x):
    return x[:, 1:] * (x[:, 0] - x[:, 1:3] @ theta)[:, None]


def bootstrap(x):
    return jel.Bootstrap(99)(jel.EL(), x).pvalue


def without_safeguards(x):
    with safeguards(False):
        return bootstrap(x)


def gradient_of(function):
    return jax.value_and_grad(function)


# Each kernel, with the most loops and operations that it may trace to: about a tenth to spare.
SIZES = {
    "EL": (gradient_of(lambda x: jel.EL()(x).statistic), 4, 920),
    "loss": (gradient_of(jel.loss), 5, 1280),
    "mean_interval": (gradient_of(lambda x: jel.mean_interval(x[:, 0]).upper), 1, 740),
    "estimate": (gradient_of(lambda x: jel.estimate(instruments, x, [0, 0]).params[0]), 20, 4400),
    "constraints": (
        gradient_of(lambda x: jel.mean_interval(x[:, 0], constraints=x[:, 1:]).upper),
        3,
        1600,
    ),
    "interval": (
        gradient_of(lambda x: jel.interval(instruments, x, [0, 0], jnp.sum).upper),
        29,
        6700,
    ),
    "bootstrap": (bootstrap, 19, 4250),
    "bootstrap without safeguards": (without_safeguards, 7, 2600),
}


@pytest.mark.parametrize("name", SIZES)
def test_a_kernels_traced_size_is_bounded(name):
    function, most_loops, most_operations = SIZES[name]
    text = jax.jit(function).lower(jax.ShapeDtypeStruct((300, 4), float)).as_text()
    assert text.count("stablehlo.while") <= most_loops
    assert text.count("stablehlo.") <= most_operations


def awkward(key, n, p):
    """Data sets that may have dependent columns, a huge row, or zero on the hull's boundary."""
    x, kind = (
        jax.random.normal(key, (n, p)),
        jax.random.randint(jax.random.fold_in(key, 9), (), 0, 8),
    )
    versions = [x.at[:, 1].set(2 * x[:, 0]), x.at[:, 1].set(x[:, 0] + 1), x.at[0].mul(1e12)]
    versions += [x.at[:, 0].set(jnp.maximum(x[:, 0], 0)), jnp.round(x / 3), x, x, x]
    return jnp.stack(versions)[kind]


def kept_runs(config, folder):
    jel.run_study(config | {"keep_runs": True}, folder)
    return np.loadtxt(folder / "runs.csv", delimiter=",", skiprows=1)


@pytest.mark.quick_cases("bootstrap")
@quiet
@pytest.mark.parametrize(
    "methods",
    [
        {"likelihood": "AdjustedEL", "calibration": {"name": "Bootstrap", "replicates": 19}},
        {
            "likelihood": "ProgressiveBlockEL",
            "calibration": {"name": "SieveBootstrap", "replicates": 9},
        },
        {"model": "Mean", "truth": 0, "measure": "interval"},
    ],
    ids=["bootstrap", "sieve", "fit"],
)
def test_a_study_of_hard_data_is_the_same_as_with_the_safeguards(tmp_path, monkeypatch, methods):
    config, redone = {"process": awkward, "n": 30, "p": 2, "runs": 40} | methods, []
    redo = tally.CellRunner._with_safeguards
    monkeypatch.setattr(
        tally.CellRunner, "_with_safeguards", lambda *given: redone.append(1) or redo(*given)
    )
    quick = kept_runs(config, tmp_path / "quick")
    assert 0 < len(redone) < 30
    monkeypatch.setattr(LikelihoodCell, "may_omit_safeguards", lambda _: False)
    # A row of 1e12 leaves the other rows about five digits in the pseudo-row.
    assert_close(quick, kept_runs(config, tmp_path / "whole"), 1e-5, 1e-9, equal_nan=True)
    assert np.isfinite(quick[quick[:, 2] == jel.Status.CONVERGED, 3:5]).sum() > 30


@pytest.mark.slow
@quiet
def test_padded_fits_share_one_kernel_and_give_the_same(tmp_path, monkeypatch):
    config = {"measure": "interval", "process": "linear_model", "model": "gaussian", "runs": 8}
    config |= {"of": 1, "truth": 1, "likelihood": "AdjustedEL"}
    shapes, mapped = set(), tally.map_on_devices

    def watched(kernel, inputs, *rest):
        if len(inputs) == 2:  # data sets and keys, and not only the keys to draw them from
            shapes.add((jax.tree.structure(kernel), *map(np.shape, jax.tree.leaves(inputs))))
        return mapped(kernel, inputs, *rest)

    monkeypatch.setattr(tally, "map_on_devices", watched)
    together = kept_runs(config | {"n": [12, 40]}, tmp_path / "both")
    assert len(shapes) == 1
    assert_close(together[:8], kept_runs(config | {"n": 12}, tmp_path / "one"), 1e-6)


@quiet
@pytest.mark.parametrize("replicates", [200, 3000], ids=["a few are redone", "it compiles again"])
def test_compiled_replicates_that_needed_the_safeguards_get_them(monkeypatch, replicates):
    x, calibration = np.eye(9)[:, :3] - 0.1, jel.Bootstrap(replicates, chunk_size=8)
    expected = jel.mean_test(x, calibration=calibration)
    monkeypatch.setattr(effort, "LONG_JOB", 0)
    monkeypatch.setattr(launching, "_compiled_kernels", kernels := set())
    found = jel.mean_test(x, calibration=calibration)
    assert (found.unconverged, len(kernels)) == (0, 1 + (replicates > 200))
    assert_close(found.null_distribution, expected.null_distribution, atol=1e-10)


def test_replicates_in_numpy_do_not_depend_on_the_threads(rng, monkeypatch):
    x, found = rng.exponential(size=(300, 2)) - 1, []
    for threads in 1, 3:
        monkeypatch.setattr(launching, "numpy_threads", lambda threads=threads: threads)
        with compilations() as seen:
            found.append(jel.mean_test(x, calibration=jel.Bootstrap(4000)).null_distribution)
        assert not seen
    assert_equal(*found)


def test_a_first_bootstrap_does_not_wait_for_scipy():
    code = (
        "import jel, sys; jel.mean_test(range(50), 22, None, jel.Bootstrap()); print(*sys.modules)"
    )
    assert "scipy.special" not in python("-c", code).stdout.split()


def test_blas_has_one_thread_during_the_work_and_the_users_number_after_it():
    def threads():
        found = threadpoolctl.threadpool_info()
        return {each["num_threads"] for each in found if "numpy" in each["filepath"]}

    if not threads():
        pytest.skip("this NumPy's BLAS cannot be controlled")
    entered, release = threading.Event(), threading.Event()

    def other():
        with eagerly():
            entered.set()
            release.wait()

    with threadpoolctl.threadpool_limits(3):
        with eagerly():
            (thread := threading.Thread(target=other)).start()
            entered.wait()
            during = threads()
        release.set()  # the other thread leaves last
        thread.join()
        with pytest.raises(ValueError, match="rows"):
            jel.mean_test([[1.0, 2.0]])
        assert (during, threads()) == ({1}, {3})
    with threadpoolctl.threadpool_limits(1), eagerly():
        assert launching.numpy_threads() == 1


def test_small_eager_work_stays_on_the_cpu_beside_a_gpu(rng, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    places = []

    def function(_, theta):
        places.append(backend())
        return theta

    for size in 10, 2**29:
        launching.call_in_lanes(lambda *given: function(*given), None, (np.ones((1, 1)),), size)
    assert places == ["cpu", "gpu"]


@pytest.mark.slow
def test_the_command_keeps_compiled_code_and_survives_damage_to_it(tmp_path):
    (config := tmp_path / "study.toml").write_text('n = 9\nruns = 9\ncalibration = "Bootstrap"')
    home = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    home |= dict.fromkeys(CACHE, None)
    start = "import sys; sys.modules['matplotlib'] = None; from jel.cli import main; main()"

    def run(out, *options):
        done = python("-c", start, "study", config, "--out", tmp_path / out, *options, env=home)
        assert "Error reading" not in done.stderr
        return (tmp_path / out / "results.csv").read_bytes(), "cache hit" in done.stderr

    table, is_hit = run("first", "--devices", "1")
    assert (is_hit, run("second", "--devices", "1")) == (False, (table, True))
    damaged = {entry: entry.read_bytes()[:100] for entry in tmp_path.rglob("*-cache")}
    for out, options in {"third": [], "fourth": ["--workers", "1"]}.items():
        for entry, text in damaged.items():
            entry.write_bytes(text)
        assert run(out, "--devices", "1", *options) == (table, False)
        assert not list(tmp_path.rglob("*-cache"))


@pytest.mark.parametrize("option", [[], ["--no-cache"]])
def test_the_cache_is_bounded_and_can_be_turned_off(tmp_path, monkeypatch, request, option):
    (config := tmp_path / "study.toml").write_text("n = 9\nruns = 9")
    (folder := tmp_path / "cache" / "another host").mkdir(parents=True)
    for age in range(5):
        (path := folder / f"{age}-cache").write_bytes(bytes(10**6))
        os.utime(path, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(code_cache, "cache_folder", lambda: folder.parent)
    monkeypatch.setattr(code_cache, "MOST_BYTES", 2_900_000)
    tests_own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    request.addfinalizer(compilation_cache.reset_cache)
    request.addfinalizer(lambda: jax.config.update("jax_compilation_cache_dir", tests_own))
    assert main(["study", str(config), "--out", str(tmp_path / "out"), *option]) == 0
    left = sorted(int(Path(path).name[0]) for path in folder.iterdir())
    assert left == ([0, 1, 2, 3, 4] if option else [0, 1])
    assert jax.config.jax_compilation_cache_dir is None


def test_a_blas_that_is_loaded_later_has_one_thread_too():
    script = """
import jel, threadpoolctl
from jel.backend.executors import eagerly
with eagerly():
    import scipy.linalg
with threadpoolctl.threadpool_limits(2), eagerly():
    print({each["num_threads"] for each in threadpoolctl.threadpool_info()})
"""
    assert python("-c", script).stdout.strip() == "{1}"
