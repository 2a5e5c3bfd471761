"""Requests that are too large, long or many."""

import os
import signal
import threading

import numpy as np
import pytest

import jel
from jel.backend import launching
from jel.backend.machine import cpu_count
from tests import direct
from tests.helpers import compilations, quiet


@pytest.mark.parametrize(
    ("shape", "method", "message"),
    [
        (
            (10**6, 2),
            lambda: (jel.PenalizedEL(cross_fit=True), None),
            "GiB of memory.*no cross_fit",
        ),
        ((10**4, 1), lambda: (None, jel.Bootstrap(10**8, chunk_size=10**8)), "lower chunk_size"),
        ((10, 1), lambda: (None, jel.Bootstrap(10**12)), "replicates is .* past the limit"),
    ],
)
def test_a_request_that_cannot_fit_is_refused(rng, shape, method, message):
    with pytest.raises(ValueError, match=message):
        jel.mean_test(rng.normal(size=shape), 0, *method())


@quiet
def test_new_sizes_compile_nothing(rng):
    with compilations() as compiled:
        results = {
            n: jel.mean_test(x := rng.normal(size=(n, 2)), 0, jel.AdjustedEL())
            for n in range(20, 320, 3)
        }
    assert compiled == []
    assert results[317].statistic == pytest.approx(direct.adjusted(x, np.log(317) / 2))
    assert results[317].ratio.probabilities.shape == (318,)
    assert results[317].ratio.probabilities.sum() == pytest.approx(1)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_a_long_calibration(rng, monkeypatch):
    spans, lock = [], threading.Lock()
    real = launching.compiled(launching._run_span, launching.Effort.FULL)

    def interrupt_the_third(*arguments):
        with lock:
            spans.append(1)
            if len(spans) == 3:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(launching, "compiled", lambda *_: interrupt_the_third)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jel.mean_test(rng.normal(size=(500, 1)), calibration=jel.Bootstrap(10**7))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(spans) <= 4 + 2 * cpu_count()  # of thousands
