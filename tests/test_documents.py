"""Every code sample runs: in the README, the docs and the docstrings. CI runs the notebooks."""

import doctest
import importlib
import pkgutil
import re
import tomllib

import jax
import jax.numpy as jnp
import matplotlib.pyplot
import numpy as np
import pytest

import jel
from jel.studies.config import read_study
from tests.helpers import ROOT

matplotlib.use("Agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _as_a_user_has_jax():
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
    matplotlib.pyplot.close("all")


def samples(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    namespace = {"__name__": __name__}
    for sample in samples(page, "python"):
        exec(compile(sample, str(page), "exec"), namespace)
    for sample in samples(page, "toml"):
        assert read_study(tomllib.loads(sample)).cells
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


def test_docstrings():
    modules = [found.name for found in pkgutil.walk_packages(jel.__path__, "jel.")]
    names = {"jel": jel, "jax": jax, "jnp": jnp, "np": np}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in modules]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


def test_the_readmes_examples_show_their_real_output():
    session = "".join(samples(ROOT / "README.md", "pycon"))
    test = doctest.DocTestParser().get_doctest(session, {}, "", None, 0)
    assert doctest.DocTestRunner().run(test) == (0, session.count(">>>"))


def test_every_public_name_has_an_example():
    for module in (jel, jel.models, jel.plot, jel.simulate, jel.datasets, jel.extending):
        values = {name: getattr(module, name) for name in module.__all__}
        objects = {name: value for name, value in values.items() if callable(value)}
        assert [name for name, value in objects.items() if ">>>" not in value.__doc__] == []
