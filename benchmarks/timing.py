"""Clocks, checks and tables."""

import math
import time
from typing import NamedTuple

import jax
import numpy as np

from jel.data.table import Grid


class Timing(NamedTuple):
    seconds: float  # the best of the calls after the first
    answer: object
    compile_seconds: float = math.nan  # what the first call took beyond that


def timed(call, rounds=3, repeats=1):
    times = []
    for count in [1] + [repeats] * rounds:
        start = time.perf_counter()
        for _ in range(count):
            answer = jax.block_until_ready(call())
        times.append((time.perf_counter() - start) / count)
    return Timing(min(times[1:]), answer, max(times[0] - min(times[1:]), 0))


def steady(call, most=100):
    """The `Timing` in a loop, once jel has come to compile the call, and the first call's time."""
    compilations, times = [], []

    def listen(event, *_, **__):
        compilations.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    while not compilations and len(times) < most:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    jax.monitoring.unregister_event_duration_listener(listen)
    found = timed(call)
    return found._replace(compile_seconds=max(times) - found.seconds), times[0]


def in_turns(calls, rounds, repeats=1):
    """A `Timing` of each call. They take turns, so that a noisy spell slows them all."""
    found = [[timed(call, 1, repeats) for call in calls] for _ in range(rounds)]
    return [min(timings, key=lambda timing: timing.seconds) for timings in zip(*found, strict=True)]


def require_agreement(ours, theirs, tolerance):
    np.testing.assert_allclose(ours, theirs, tolerance, tolerance, equal_nan=False)  # noqa: TID251


def duration(seconds):
    unit, name = next(
        (u, n) for u, n in [(1, "s"), (1e-3, "ms"), (1e-6, "us")] if seconds >= u or n == "us"
    )
    return f"{seconds / unit:.3g} {name}"


def versus(peer_seconds, seconds):
    """A peer's time, and how many times jel's it is."""
    return (
        "skipped"
        if peer_seconds is None
        else f"{duration(peer_seconds)} ({peer_seconds / seconds:.1f}x)"
    )


def show(title, header, rows):
    print(f"\n{title}\n{Grid(header, [list(map(str, row)) for row in rows]).text()}", flush=True)
