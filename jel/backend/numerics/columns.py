"""What columns span: their scales, their rank, and bases in which rounding does no harm."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jel.backend.compilation.effort import is_safeguarded
from jel.backend.executors import (
    Values,
    bits_as,
    by_lane,
    constant,
    custom_jvp,
    namespace,
    repeat,
    take_lanes,
)
from jel.backend.meshes import may_be_sharded
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import (
    by_rows,
    cancelling_dot,
    centre,
    column_units,
    divide,
    dot,
    eps,
    inverse_root,
    joined,
    matvec,
    norm,
    power_of_two,
    rescale_columns,
    row_at,
    weighted_mean,
)
from jel.backend.numerics.linalg import lapack, orthogonalize

_DISTINCT = 0.1  # the share of a column's length that those already taken leave
_TIED = 0.9  # so that rounding does not choose between two copies of a column
# In float32, what is left of a column is rounding error up to the first of these, and is data from
# the second. They are spacings of floats, relative to the terms that were added up.
_WITHIN_ROUNDING, _BEYOND_ROUNDING = 2, 64
_MOST_LOST_BITS = 12
_LEAST_SPREAD = 1e-9  # along an axis, as a share of the largest; less is taken for rounding
_MOST_NOISE = 0.01  # rounding error, as a share of the combination of columns that it is in


def typical_scales(rows: Values) -> Values:
    """For each column, a power of two near the upper quartile of its non-zero magnitudes.

    The largest entry would let one outlier hide the rest; a mean or median would follow
    entries that are only rounding error.
    """
    xp, info = namespace(rows), np.finfo(rows.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponents = bits_as(abs(constant(rows)), integer) >> info.nmant
    present = (exponents > 0).sum(axis=-2, dtype=np.int32)
    if xp is np:
        place = rows.shape[-2] - 1 - present[..., None, :] // 4
        found = np.take_along_axis(np.sort(exponents, axis=-2), place, axis=-2)[..., 0, :]
        return power_of_two(bits_as(found << info.nmant, rows.dtype))

    # XLA sorts slowly, so it finds the same exponent a bit at a time.
    def bisect(_: Values, state: tuple[Values, Values]) -> tuple[Values, Values]:
        found, bit = state
        reaching = (exponents >= (found + bit)[..., None, :]).sum(axis=-2, dtype=np.int32)
        return xp.where(reaching > present // 4, found + bit, found), bit >> 1

    start = xp.zeros(present.shape, integer), xp.asarray(2 ** (info.nexp - 1), integer)
    found, _ = repeat(info.nexp, bisect, start, rows)
    return power_of_two(bits_as(found << info.nmant, rows.dtype))


class Rank(NamedTuple):
    """Marks on independent columns, and whether one that is left out may be more than rounding."""

    independent: Values
    is_in_doubt: Values


def rank_of_scaled_columns(rows: Values) -> Rank:
    """The `Rank` of rows already divided by their `typical_scales`.

    A few huge entries may be outliers, which hide the other rows unless they are shrunk. Or they
    may be all that a column holds, among the rounding errors of zeros, as in a centred dummy or a
    triangular factor. Shrinking their rows then hides the other columns. Neither view can make
    dependent columns look independent, so the one that finds more is right.
    """
    xp, q = namespace(rows), rows.shape[-1]
    if q == 1:
        return Rank(_is_not_zero(rows), np.False_)
    shrunk = rows / xp.maximum(1, abs(rows).max(axis=-1, keepdims=True))
    distinct = functools.partial(_distinct_columns, coarseness=_coarseness(rows))
    if xp is np and (first := distinct(shrunk)).independent.all():
        return first
    as_given = rows / power_of_two(abs(rows).max(axis=-2, keepdims=True))
    if xp is np:
        second = distinct(as_given)
    else:  # together, so that only one loop is compiled
        both = jax.vmap(distinct)(xp.stack([shrunk, as_given]))
        first, second = take_lanes(both, 0), take_lanes(both, 1)
    gain = second.independent.sum(axis=-1) - first.independent.sum(axis=-1)
    # If they find as many, it is enough that one of them explains what is left as rounding.
    first = first._replace(is_in_doubt=first.is_in_doubt & (second.is_in_doubt | (gain < 0)))
    return by_lane(gain > 0, second, first)


def _coarseness(rows: Values) -> Values:
    """In float32, how many times the usual rounding error each column shows that it has.

    A difference such as `x - mean` keeps the error of its larger terms, and so its last bits are
    zeros. Far more zeros than that are a sign of exact values, such as counts.
    """
    if rows.dtype != np.float32:
        return None
    xp, bits = namespace(rows), bits_as(constant(rows), np.int32)
    zeros = xp.bitwise_count((bits - 1) & ~bits).astype(np.float32)
    is_rounded = zeros <= _MOST_LOST_BITS
    usual = divide(xp.where(is_rounded, zeros, 0).sum(axis=-2), is_rounded.sum(-2, np.float32))
    return 2 ** xp.maximum(usual - 1, 0)  # any float ends in one zero, on average


def _distinct_columns(rows: Values, coarseness: Values) -> Rank:
    """The `Rank` of rows whose entries are at most about 1.

    It is Gram-Schmidt, which takes next the first column that is clearly distinct, or else the most
    distinct. Taken strictly in order, smooth features would give a set that is singular as a whole,
    although each differs from those before it. Rounding error would then pass for a direction.

    In float32 real columns come as near to dependent as rounding can take them, as a time stamp
    does to an intercept. So there it follows `terms`, the squared length of all that was added up
    in each column, and judges what is left by that.
    """
    xp, (n, q), is_single = namespace(rows), rows.shape[-2:], rows.dtype == np.float32
    if xp is np and n > 2 * q > 2 and np.isfinite(rows).all():
        rows = np.linalg.qr(rows, mode="r")  # which has the same lengths and angles
    columns = by_rows(rows.mT)
    columns = columns * inverse_root((columns * columns).sum(axis=-1, keepdims=True))

    def take_next(_: Values, state: tuple[Values, ...]) -> tuple[Values, ...]:
        left, terms, is_taken = state
        squares = xp.where(is_taken, 0, (left * left).sum(axis=-1))
        is_real = squares > tolerances.DEPENDENT_COLUMN(rows) ** 2
        if is_single:
            is_real |= squares > (_BEYOND_ROUNDING * eps(rows) * coarseness) ** 2 * terms
        largest = xp.where(is_real, squares, 0).max(axis=-1, keepdims=True)
        is_fit = is_real & (squares >= xp.minimum(_DISTINCT**2, _TIED * largest))
        place = is_fit.argmax(axis=-1)
        is_next = is_fit & (xp.arange(q, dtype=place.dtype) == place[..., None])
        size = xp.where(is_next, squares, 0).sum(axis=-1, keepdims=True)
        axis = row_at(left, place) * inverse_root(size)
        along = matvec(left, axis)
        left = left - along[..., None] * axis[..., None, :]
        if is_single:  # a second pass removes the error of the first one's long sums
            left = left - matvec(left, axis)[..., None] * axis[..., None, :]
            own_terms = xp.where(is_next, terms, 0).sum(axis=-1, keepdims=True)
            terms = terms + along**2 * divide(own_terms, size)
        return left, terms, is_taken | is_next

    ones = xp.ones(columns.shape[:-1], columns.dtype)
    left, terms, is_taken = repeat(min(n, q), take_next, (columns, ones, ones == 0))
    if not is_single:
        return Rank(is_taken, xp.zeros(is_taken.shape[:-1], bool))
    noise = _WITHIN_ROUNDING * eps(rows) * coarseness
    is_unexplained = (left * left).sum(axis=-1) > noise**2 * terms
    return Rank(is_taken, (is_unexplained & ~is_taken).any(axis=-1))


def independent_columns(rows: Values) -> Values:
    """Mark columns of which all the rest are combinations, to rounding. Earlier ones come first."""
    return _rank(rows).independent


def spans_a_constant(rows: Values) -> bool:
    """Whether a column, or a combination of them, is a constant other than zero."""
    return bool(independent_columns(centre(rows)).sum() < independent_columns(rows).sum())


def are_too_alike(rows: Values, weights: Values | None, combination: Values) -> Values:
    """Whether the columns are so near to dependent that float32 cannot add their rows up.

    That is so if their rank is in doubt, or if rounding is a noticeable part of this combination
    of them, which is the one that the answer rests on.
    """
    if rows.dtype != np.float32:
        return np.False_
    xp, roots = namespace(rows), 1 if weights is None else constant(weights) ** 0.5
    rows = rows if weights is None else xp.where(weights[..., None] > 0, rows, 0)
    terms = constant(rows * combination[..., None, :])
    size = norm(roots * terms.sum(axis=-1))
    noise = eps(rows) * norm(roots * abs(terms).sum(axis=-1))
    return _rank(rows).is_in_doubt | (noise > _MOST_NOISE * size)


def _rank(rows: Values) -> Rank:
    rows = constant(rows)
    # Without safeguards, the solver or the `whitener` that follows fails on dependent columns.
    if rows.shape[-1] == 1 or not is_safeguarded(rows):
        return Rank(_is_not_zero(rows), np.False_)
    return rank_of_scaled_columns(rows / typical_scales(rows)[..., None, :])


def _is_not_zero(rows: Values) -> Values:
    return abs(rows).max(axis=-2) > 0


@custom_jvp
def whitener(rows: Values, keep: Values) -> Values:
    """A (q, q) matrix T such that `rows @ T` has orthonormal columns, or zero where not kept."""
    xp, scales = namespace(rows, keep), power_of_two(abs(rows).max(axis=-2, keepdims=True))
    kept = xp.where(keep[..., None, :], rows / scales, 0)
    _, combinations, norms = orthogonalize(kept.mT)
    basis = combinations.mT * inverse_root(norms)[..., None, :] / scales.mT
    if is_safeguarded(rows, keep):
        return basis
    is_sound = norms >= tolerances.SOUND_PIVOT(rows) * (kept * kept).sum(axis=-2)
    return xp.where(is_sound.all(), basis, np.nan)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Values, Values], tangents: tuple[Values, Values]) -> Any:
    # T is triangular and keeps `T' rows' rows T` still. This spares differentiating a loop.
    basis = whitener(*primals)
    rows, d_rows = (jnp.where(primals[1][None], x, 0) for x in (primals[0], tangents[0]))
    change = dot(dot(rows, basis).T, dot(d_rows, basis))
    upper_half = (
        np.triu(np.ones(change.shape, change.dtype)) - np.eye(len(change), dtype=change.dtype) / 2
    )
    return basis, -dot(basis, (change + change.T) * upper_half)


def drop_dependent_columns(rows: Values) -> Values:
    """Zero each column that is a combination of earlier ones, to keep lanes on the fast path."""
    if not is_safeguarded(rows):
        return rows
    return namespace(rows).where(independent_columns(rows)[..., None, :], rows, 0)


def whitening_of(rows: Values, weights: Values | None, rank: Values | None = None) -> Values:
    """A (q, rank) matrix that makes the weighted rows orthonormal, along their principal axes.

    In JAX it is padded with columns of zeros. With no rank, it has every axis beyond rounding.
    """
    xp, units = namespace(rows), column_units(rows)
    scaled = rows / units[None] * (1 if weights is None else xp.sqrt(weights)[:, None])
    _, spreads, axes = lapack("svd", lapack("qr", scaled, mode="r"), full_matrices=False)
    if rank is None:
        rank = (spreads > _LEAST_SPREAD * spreads[0]).sum()
        units = xp.where(rows.any(axis=0), units, np.inf)  # a column of zeros has no part in them
    is_kept = xp.arange(len(spreads)) < rank
    whitening = xp.where(is_kept[None], axes.T / spreads[None] / units[:, None], 0)
    return whitening[:, :rank] if xp is np else whitening


def standardizer(centred: Values, weights: Values) -> Values:
    """A `whitener` that gives centred rows the identity as their weighted covariance."""
    xp, present = namespace(centred, weights), weights > 0
    shares = xp.where(present, weights, 1) / weights.sum(axis=-1, keepdims=True)
    root = xp.where(present, xp.sqrt(shares), 0)
    keep = independent_columns(xp.where(present[..., None], centred, 0))
    return whitener(centred * root[..., None], keep)


def is_spanned(rows: Values, weights: Values, basis: Values) -> Values:
    """Whether the rows' mean lies in the directions that their `standardizer` has."""
    counted = namespace(rows, weights).where(weights[..., None] > 0, rows, 0)
    return independent_columns(counted).sum(axis=-1) <= (basis != 0).any(axis=-2).sum(axis=-1)


def soft_standardizer(rows: Values, weights: Values, floor: float) -> Values:
    """A `standardizer` that gives each column at least `floor` of its mean as its spread."""
    xp, mean = namespace(rows, weights), weighted_mean(rows, weights)
    floors = floor * xp.where(xp.eye(mean.shape[-1], dtype=bool), mean[..., None], 0)
    centred, shares = centre(rows, weights), weights / weights.sum(axis=-1, keepdims=True)
    if may_be_sharded(rows):  # joining would gather them, so q rows with their covariance stand in
        white = dot(centred, standardizer(centred, weights))
        centred, shares = dot(white.T * shares[None], centred), xp.ones_like(mean)
    stacked = joined([centred, floors], axis=-2)
    shares = joined([shares, xp.ones_like(mean)], axis=-1)
    return standardizer(stacked, shares) / xp.sqrt(shares.sum(axis=-1))[..., None, None]


def conditioner(rows: Values, weights: Values | None = None) -> Values:
    """A constant invertible map of the columns after which the rows are safe to centre or add up.

    A mean or a running sum spreads a huge row into all the others, and the columns then look
    alike. This map gathers such a row into one column. For ordinary rows it is the identity.
    """
    xp, rows, (n, q) = namespace(rows, weights), constant(rows), rows.shape[-2:]
    present = xp.ones(n, bool) if weights is None else weights > 0
    sizes = abs(rescale_columns(rows)).sum(axis=-1)
    central = row_at(rows, xp.where(present, sizes, np.inf).argmin(axis=-1))
    shifted = xp.where(present[..., None], rows - central[..., None, :], 0)
    keep = independent_columns(shifted)
    basis = whitener(shifted, keep)
    likeness = (abs(basis.diagonal(0, -2, -1)) * abs(shifted).max(axis=-2)).max(axis=-1)
    is_needed = (likeness > 1 / tolerances.ALIKE_COLUMNS(rows)) & xp.isfinite(basis).all(
        axis=(-2, -1)
    )
    is_mapped = is_needed[..., None] & keep
    return xp.where(is_mapped[..., None, :], basis, xp.eye(q, dtype=rows.dtype))


def conditioned(rows: Values) -> Values:
    """The rows times their `conditioner`."""
    return cancelling_dot(rows, conditioner(rows)) if may_need_conditioning(rows) else rows


def may_need_conditioning(rows: Values) -> bool:
    """Whether to look for a `conditioner`. Without safeguards, the solver fails if one is due."""
    return rows.shape[-1] > 1 and is_safeguarded(rows)


def without_cancelled(sums: Values, terms: Values) -> Values:
    """Zero each column of `sums` that is only the rounding error of terms of the given size.

    The solvers ignore units, so they would take that error for data.
    """
    is_noise = abs(sums.mT).max(axis=-1) <= tolerances.CANCELLED(sums) * terms
    return namespace(sums).where(is_noise[..., None], 0, sums.mT).mT


def clip_unweighted_rows(rows: Values, weights: Values) -> Values:
    """The rows, with those of weight zero kept from setting the units of all the rest."""
    xp, counted = namespace(rows, weights), weights[..., None] > 0
    limit = 2.0**20 * constant(xp.where(counted, abs(rows), 0).max(axis=-2, keepdims=True))
    return xp.where(counted | (abs(rows) <= limit), rows, limit)
