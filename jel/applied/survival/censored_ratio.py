"""The censored likelihood ratio as a kernel, for any moments of the time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jel.applied.survival.followup import (
    Followup,
    Stretches,
    checked_followup,
    followup_ratio,
    is_time,
)
from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.tracing import full_precision
from jel.likelihoods.ratio import Ratio, as_array, as_moments, invalid_unless


def censored_ratio(
    moments: Callable[..., ArrayLike],
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    jumps: ArrayLike | None = None,
) -> Ratio:
    """The ratio for the hypothesis that `moments(T)` has mean zero, where T may be right-censored.

    The likelihood has the factor `P(T = t)` for a death at t, and `P(T > t)` for a row censored
    there. R is its largest value under the hypothesis, over that of the Kaplan-Meier estimate
    (Thomas and Grunkemeier 1975). Mass lies on the times of deaths and, if a row is censored at or
    after the last of them, just beyond the largest time. The statistic, -2 log R, has a chi-square
    limit. This is a kernel: `fit` with a model such as `Survival` checks the data and explains.

    Args:
        moments: A JAX function from n times to (n, q) or (n,) moments. With a `group` it is called
            as `moments(time, group)`, and the hypothesis is that the two groups' means add to zero.
        time: When each row died or was censored.
        event: 1 or true for a death, and 0 or false for a censoring.
        group: 0 or false for the first of two independent samples, and 1 or true for the second.
        weights: How many times each row counts.
        jumps: The times at which the moments jump, such as 10 for `t > 10`. Mass may then also lie
            in a stretch between them that has no death, as it may for `Survival`.

    Returns:
        A `Ratio`, with each row's mass in its own sample as the probabilities. It can be
        differentiated in the times, the weights and whatever `moments` closes over. The status is
        OUTSIDE_HULL if no masses meet the hypothesis, and INVALID_INPUT for a time that is negative
        or not finite, another coding of events or groups, or, without `jumps`, a sample with no
        death.

    >>> weeks, relapsed, _ = jel.datasets.load("remission").values()
    >>> ratio = jel.censored_ratio(lambda t: (t > 10) - 0.5, weeks, relapsed)
    >>> print(f"{ratio.statistic:.3f}")
    0.706
    """
    if not callable(moments):
        raise TypeError(f"moments must be a function of the times; got {type(moments).__name__}")
    given = {"time": time, "event": event, "group": group, "weights": weights}
    arrays = {name: jnp.asarray(as_array(x)) for name, x in given.items() if x is not None}
    for name, array in arrays.items():
        if array.ndim != 1 or not array.size or array.shape != arrays["time"].shape:
            raise ValueError(
                f"{name} must be a vector with an entry for each row; got shape {array.shape}. "
                "For a batch of data sets, use jax.vmap"
            )
    jumps = None if jumps is None else as_array(jumps)
    followup, times, is_valid = _prepared(*map(arrays.get, given), jumps)
    with full_precision():
        if group is None:
            rows = as_moments(moments(times[0]))[None]
        else:
            labels = (jnp.full(times.shape[1], k, arrays["group"].dtype) for k in (0, 1))
            pairs = zip(times, labels, strict=True)
            rows = jnp.stack([as_moments(moments(*pair)) for pair in pairs])
    if rows.shape[1] != times.shape[1]:
        raise ValueError(f"moments must return a row for each time; got shape {rows.shape[1:]}")
    return _kernel(followup, rows, is_valid)


@kernel
def _prepared(
    time: Array, event: Array, group: Any, weights: Any, jumps: Any
) -> tuple[Followup, Array, Array]:
    """The rows, each sample's time for each of them, and whether they are valid."""
    time = as_moments(time)[:, 0]
    stretches = None if jumps is None else Stretches.between(jumps.astype(time.dtype).ravel())
    followup, is_valid = checked_followup(time, event, group, weights, stretches)
    is_valid &= jumps is None or is_time(jumps.astype(time.dtype)).all()
    beyond = jnp.where(followup.weights.any(axis=-1), followup.just_beyond(), 1)
    times = jnp.where(followup.outlasts_deaths(), beyond[:, None], followup.time[None])
    return followup, times, is_valid


@kernel
def _kernel(followup: Followup, rows: Array, is_valid: Array) -> Ratio:
    columns = rows.astype(followup.time.dtype).mT
    has_mass = (followup.counts().deaths > 0) | followup.open_places()
    columns = jnp.where(has_mass[:, None], columns, 0)
    is_valid &= jnp.isfinite(columns).all()
    ratio = followup_ratio(followup, jnp.where(is_valid, columns, 0))
    probabilities = followup.in_given_order(ratio.probabilities)
    return invalid_unless(is_valid, replace(ratio, probabilities=probabilities))
