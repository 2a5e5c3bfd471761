"""Other processes and threads."""

import os

import pytest

from tests.helpers import python

START = """
import multiprocessing, time, warnings, numpy as np, jel
from concurrent.futures import ThreadPoolExecutor
warnings.simplefilter("ignore")
x, y = np.random.default_rng(0).normal(size=(2, 200))
"""
FORK = """
CALLS = {
    "function": lambda: jel.fit(lambda t, x: x - t, x, 0.0).params,
    "kernel": lambda: jel.EL()(x).statistic,
    "estimate": lambda: jel.estimate(lambda t, x: x - t, x, 0.0).params,
    "process": lambda: jel.simulate.independent(0, 5).sum(),
    "study": lambda: jel.run_study({"n": 9, "runs": 4}).rows[0]["runs"],
    "model": lambda: jel.fit(jel.models.Mean(), x).params[0],
    "long bootstrap": lambda: jel.mean_test(x, calibration=jel.Bootstrap(50_000)).pvalue,
}
def work(name):
    try:
        return f"{CALLS[name]():.3f}"
    except RuntimeError as error:
        return "spawn" if "get_context('spawn')" in str(error) else error
def in_a_child(names):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(work, names).get(120))
in_a_child(["function"])
work("function")
in_a_child(CALLS)
"""
THREADS = """
first_glm = ThreadPoolExecutor(1).submit(jel.glm, "y ~ x", {"y": y, "x": x})
seen = set()
while not first_glm.done():
    seen.add(f"{jel.mean_test(x, 0).pvalue:.3f}")
    time.sleep(0.005)
print(*seen, first_glm.result().n)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_child_answers_or_says_what_to_do():
    before, after = python("-c", START + FORK).stdout.splitlines()
    assert before == "0.015"
    *refused, mean, pvalue = after.split()
    assert (refused, mean, float(pvalue)) == (["spawn"] * 5, before, pytest.approx(0.822, abs=0.01))


def test_first_calls_from_two_threads():
    assert python("-c", START + THREADS).stdout.split() == ["0.822", "200"]
