"""`python -m benchmarks.accuracy_tilting [PROBLEMS]`: the hard problems, for exponential tilting.

Tilting is finite wherever some row can have a positive probability, so also on a face of the hull.
A linear program finds the rows that can, unless the problem's construction says. Newton's method
in 60 digits checks a sample of the values and every one that is on a face, and settles any dispute
with the linear program. The exit code is 1 if anything is wrong.
"""

import sys

import jax
import mpmath
import numpy as np
from scipy.optimize import linprog

import jel
from benchmarks import accuracy
from benchmarks.timing import show
from jel.backend.executors import eagerly
from jel.likelihoods.base import evaluate

TILTING = jel.EL(divergence="tilting")


def rows_with_mass(rows):
    """Those that have a positive weight in some combination of the rows that is zero."""
    n, rows = len(rows), rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    # Each weight is a part up to 1, whose sum is maximised, and any amount more.
    found = linprog(
        np.repeat([-1.0, 0.0], n),
        A_eq=np.hstack([rows.T, rows.T]),
        b_eq=np.zeros(rows.shape[1]),
        bounds=[(0, 1)] * n + [(0, 1e6)] * n,
    )
    return found.x[:n] > 1e-3


@mpmath.workdps(60)
def exact_statistic(rows):
    """`-2n log` of the least mean of `exp(rows @ multiplier)`, which a face only approaches."""
    basis = []
    for column in np.array([[mpmath.mpf(value) for value in row] for row in rows]).T:
        size = column @ column
        for _ in range(2):
            column = column - sum(axis * (axis @ column) for axis in basis)
        if column @ column > 1e-26 * size:  # rows on a face are on it only to rounding
            basis.append(column / mpmath.sqrt(column @ column))
    g, exp = np.array(basis).reshape(-1, len(rows)), np.vectorize(mpmath.exp)
    tilt = np.full(len(rows), mpmath.mpf(0))
    for _ in range(500 if basis else 0):
        mass = exp(tilt)
        hessian = mpmath.matrix(((g * mass) @ g.T).tolist()) + 1e-50 * mpmath.eye(len(g))
        move = -np.array(list(mpmath.lu_solve(hessian, (g @ mass).tolist()))) @ g
        if -(mass @ move) < 1e-20 * mass.sum():
            break
        while exp(tilt + move).sum() > mass.sum():
            move /= 2
        while exp(tilt + 2 * move).sum() < exp(tilt + move).sum() > 1e-30:
            move *= 2
        tilt = tilt + move
        if exp(tilt).sum() < 0.5:  # the least is at least 1 if any probabilities exist
            return np.inf
    return float(-2 * len(rows) * mpmath.log(exp(tilt).sum() / len(rows)))


@eagerly()
def _statistics(problems):
    """Alone and in a batch, by the kernel and in NumPy."""
    by_kernel = [_kernel(problems, lanes).statistic for lanes in (None, 100)]
    alone = [evaluate(TILTING, problem).statistic for problem in problems]
    return np.stack([*by_kernel, alone, evaluate(TILTING, problems).statistic])


_kernel = jax.jit(
    lambda problems, lanes: jax.lax.map(TILTING, problems, batch_size=lanes), static_argnums=1
)


def check(family, count, rng):
    outside = on_a_face = failed = wrong_verdicts = 0
    errors = []
    for n, q in accuracy.SHAPES:
        problems, inside = family(rng, (count, n, q))
        scales = 2.0 ** rng.integers(-498, 499, (count, 1, q))
        scales[1::2] = 1
        found = _statistics(problems * scales)
        failed += np.isnan(found).any(axis=0).sum()
        for index, (rows, values) in enumerate(zip(problems, found.T, strict=True)):
            has_mass = rows_with_mass(rows) if inside is None else np.full(n, inside[index])
            values, is_face = values[~np.isnan(values)], has_mass.any() and not has_mass.all()
            exact = 0.0 if has_mass.any() else np.inf
            is_disputed = (np.isfinite(values) != has_mass.any()).any()
            is_sampled = has_mass.any() and index % accuracy.SAMPLED == 0
            if is_sampled or (inside is None and (is_disputed or is_face)):
                exact = exact_statistic(rows)
            outside, on_a_face = outside + np.isinf(exact), on_a_face + is_face
            if (np.isfinite(values) != np.isfinite(exact)).any():
                wrong_verdicts += 1
            elif 0 < exact < np.inf:
                errors.append(np.max(np.abs(values - exact), initial=0) / max(exact, 1))
    tolerance = accuracy.TOLERANCE if inside is None else accuracy.NEAR_TOLERANCE
    wrong_values = np.sum(np.array(errors) > tolerance)
    counts = outside, on_a_face, failed, wrong_verdicts, len(errors), wrong_values
    return [family.__name__, *counts, f"{max(errors, default=0):.1e}"]


def main(problems):
    rng, count = np.random.default_rng(0), -(-problems // 25)
    rows = [check(family, count, rng) for family in accuracy.FAMILIES]
    header = ["", "outside", "on a face", "not converged", "wrong verdicts", "values checked"]
    show(f"{5 * count} problems of each", [*header, "wrong values", "worst error"], rows)
    return int(any(row[4] or row[6] for row in rows))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 5000))
