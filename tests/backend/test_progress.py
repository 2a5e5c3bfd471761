"""Long work shows a bar to a person and to no one else, and can be stopped."""

import io
import os
import signal
import sys

import numpy as np
import pytest

import jel
from jel.backend import messages
from jel.inference.profiles import numpy_surface
from jel.kernels.search import newton
from tests.helpers import assert_equal, quiet

pytestmark = quiet
X = np.random.default_rng(0).normal(size=(300, 3))
WORK = {
    "replicates": lambda: jel.mean_test(X, calibration=jel.Bootstrap(50, chunk_size=10)),
    "ends": lambda: jel.fit(jel.models.Mean(), X).confint(),
    "tests": lambda: jel.fit(jel.models.Mean(), X).simultaneous_test(),
    "refits": lambda: jel.fit(jel.models.Mean(), X).test(0, 0, calibration=jel.Bootstrap(20)),
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def _one_lane_at_a_time(monkeypatch):
    monkeypatch.setattr(numpy_surface, "_CHUNK_ENTRIES", 1)


@pytest.mark.parametrize("name", WORK)
@pytest.mark.parametrize(
    ("stream", "delay", "is_shown"),
    [(Terminal, -1, True), (Notebook, -1, True), (io.StringIO, -1, False), (Terminal, 1e9, False)],
    ids=["terminal", "notebook", "pipe", "short"],
)
def test_a_bar_is_for_long_work_that_someone_is_watching(
    monkeypatch, name, stream, delay, is_shown
):
    monkeypatch.setattr(messages, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", output := stream())
    WORK[name]()
    text = output.getvalue()
    assert (name.replace("refits", "replicates") in text) if is_shown else text == ""
    assert "\n" not in text  # it leaves no line behind


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_the_intervals_and_leaves_the_fit_usable(monkeypatch):
    fit, real, calls = jel.fit(jel.models.Mean(), X), newton.advance, []
    expected = fit.confint(0.9, calibration=jel.Bootstrap(19))

    def interrupt_the_tenth(*arguments):
        calls.append(1)
        if len(calls) == 10:
            signal.raise_signal(signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(newton, "advance", interrupt_the_tenth)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit.confint(calibration=jel.Bootstrap(10**4))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) == 10
    assert np.geterr()["invalid"] == "warn"
    assert_equal(fit.confint(0.9, calibration=jel.Bootstrap(19)), expected)
