"""Every code sample runs: in the README, the docs and the docstrings. CI runs the notebooks."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot
import numpy as np
import pytest

import jel
from tests.examples import BLOCK, PAGES, ROOT, run_block, samples, shows

matplotlib.use("Agg")
README = ROOT / "README.md"


@pytest.fixture(autouse=True)
def _as_a_user_has_jax():
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
    matplotlib.pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_shows_what_its_examples_print(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in BLOCK.finditer(page.read_text("utf-8")):
        printed = run_block(block, namespace)
        assert shows(block["output"] or "", printed), f"{block[0]}\nprinted\n{printed}"


def test_output_may_differ_only_by_rounding():
    assert shows("size  0.090 of 20", "size 0.091 of 20")
    assert shows("5.33498", "5.33503")
    for printed in ["size 0.092 of 20", "size 0.090 of 21", "size nan of 20", ""]:
        assert not shows("size 0.090 of 20", printed)


def test_links_lead_to_files():
    for page in [README, *PAGES]:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_docstrings():
    modules = [found.name for found in pkgutil.walk_packages(jel.__path__, "jel.")]
    names = {"jel": jel, "jax": jax, "jnp": jnp, "np": np}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in modules]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


def test_the_readmes_examples_show_their_real_output():
    session = "".join(samples(README, "pycon"))
    test = doctest.DocTestParser().get_doctest(session, {}, "", None, 0)
    assert doctest.DocTestRunner().run(test) == (0, session.count(">>>"))


def test_every_public_name_has_an_example():
    for module in (jel, jel.models, jel.plot, jel.simulate, jel.datasets, jel.extending):
        values = {name: getattr(module, name) for name in module.__all__}
        objects = {name: value for name, value in values.items() if callable(value)}
        assert [name for name, value in objects.items() if ">>>" not in value.__doc__] == []
