"""A tridiagonal system that is a ladder of resistors, by cyclic reduction.

Node j lies between the resistors j and j + 1. It is fed by a source, and leaks to the ground. The
two ends are held at zero. Removing every other node leaves a ladder half as long, so the work is
linear in the length, and is all on whole arrays. Nothing is subtracted, so no digits are lost
however the resistances differ, and a resistance may be zero.
"""

from jel.backend.executors import Values, namespace, unfused


def potentials(resistances: Values, leaks: Values, sources: Values) -> Values:
    """The x that minimises `sum((x[j-1] - x[j])^2 / resistances + leaks x^2) / 2 - sources @ x`.

    The arrays are along their last axis, where x[-1] is 0, both before the first and as the last.
    `sources` has an extra axis before that one, for several right sides.
    """
    xp, length = namespace(resistances, leaks, sources), resistances.shape[-1]
    if length == 1:
        return 0 * sources
    if length % 2:
        resistances, leaks, sources = map(_with_a_zero, (resistances, leaks, sources))
    left, right, own_leaks = resistances[..., ::2], resistances[..., 1::2], leaks[..., ::2]
    joined = left + right + own_leaks * left * right
    divisor = xp.where(joined != 0, joined, 1)
    # The shares of a removed node's leak and source that go to each of its neighbours.
    to_left, to_right = right / divisor, xp.where(joined != 0, left / divisor, 1)
    kept_leaks = leaks[..., 1::2] + own_leaks * to_right + following(own_leaks * to_left)
    to_left, to_right, own = to_left[..., None, :], to_right[..., None, :], sources[..., ::2]
    kept_sources = sources[..., 1::2] + own * to_right + following(own * to_left)

    # Unfused, a batch of censored ratios is 1.2 times as fast.
    kept = potentials(*unfused((joined, kept_leaks)), unfused(kept_sources))
    before = xp.concatenate([0 * kept[..., :1], kept[..., :-1]], axis=-1)
    removed = to_left * (before + left[..., None, :] * own) + to_right * kept
    return xp.stack([removed, kept], axis=-1).reshape(*kept.shape[:-1], -1)[..., :length]


def following(values: Values) -> Values:
    """Each entry's successor along the last axis, and zero for the last."""
    return _with_a_zero(values[..., 1:]) if values.shape[-1] > 1 else 0 * values


def _with_a_zero(values: Values) -> Values:
    xp = namespace(values)
    return xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)
