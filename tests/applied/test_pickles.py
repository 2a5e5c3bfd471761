"""A fit can come back from a worker process."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jel
from jel import models
from tests.helpers import assert_close, assert_equal, python

pytestmark = pytest.mark.filterwarnings("ignore::jel.JelWarning")
X = np.random.default_rng(0).exponential(size=(80, 3))
FITS = {
    "years": lambda: jel.glm("y ~ t", {"y": X[:, 0], "t": 2000 + X[:, 1]}, "gamma", "log"),
    "blocks": lambda: jel.fit(models.Mean(), X[:, 0], likelihood=jel.AdjustedBlockEL()),
    "balanced": lambda: jel.fit(models.Variance(), X[:, 0], likelihood=jel.BalancedEL()),
    "correlation": lambda: jel.fit(models.Correlation(), X[:, :2]),
    "groups": lambda: jel.fit(models.TwoSample(), (X[:, 0], X[:, 1])),
    "weak": lambda: jel.fit(
        models.InstrumentalVariables(), (X[:, 0], X[:, 1] - 1, X[:, 1:] ** 0.1)
    ),
    "smoothed": lambda: jel.fit(models.Quantile(), X[:, 0]),
    "tied": lambda: jel.fit(models.Quantile(), X[:, 0].round()),
}


@pytest.mark.parametrize("name", FITS)
def test_it_answers_as_before(name):
    fit = FITS[name]()
    summary, ends = fit.summary(), fit.confint(of=lambda b: jnp.arctan(b[0]))
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.summary() == summary
    assert_close(restored.confint(of=lambda b: jnp.arctan(b[0])), ends, rtol=1e-12)


def test_in_another_process_with_jax_in_float32(tmp_path):
    fit = FITS["years"]()
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = f"import pickle; print(pickle.load(open({str(tmp_path / 'fit')!r}, 'rb')).summary())"
    assert python("-c", code).stdout.strip() == fit.summary()


def test_a_users_function_is_refused_but_its_results_are_not():
    fit = jel.fit(lambda t, x: x - t, X[:, 0], 1.0)
    with pytest.raises(TypeError, match="your own moment function"):
        pickle.dumps(fit)
    assert pickle.loads(pickle.dumps(fit.test(0, 1))).pvalue == fit.test(0, 1).pvalue
    assert_equal(copy.deepcopy(fit).confint(), fit.confint())


def test_a_fit_whose_arrays_are_mapped_from_a_file(tmp_path, rng):
    class Mapping(pickle.Pickler):  # as joblib does for large arrays
        def reducer_override(self, item):
            if type(item) is not np.ndarray or item.size < 100:
                return NotImplemented
            np.save(path := tmp_path / f"{rng.integers(2**62)}.npy", item)
            return np.load, (path, "r")

    fit = jel.glm("y ~ x", {"y": rng.normal(size=300), "x": rng.normal(size=300)})
    with open(tmp_path / "fit", "wb") as file:
        Mapping(file).dump(fit)
    mapped = pickle.loads((tmp_path / "fit").read_bytes())
    assert_close(mapped.confint(), fit.confint())
