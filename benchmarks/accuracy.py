"""`python -m benchmarks.accuracy [PROBLEMS]`: plain EL on hard problems, against other methods.

Every problem is solved alone and in a batch, by the kernel and in NumPy. Half have columns scaled
by up to 1e+-150. The hull verdict is checked by a linear program, or for near-boundary problems by
their construction. Newton's method in 60 digits checks a sample of the values, and settles any
dispute with the linear program, whose own tolerance is 1e-7. The exit code is 1 if anything is
wrong.
"""

import math
import sys

import jax
import mpmath
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jel
from benchmarks.timing import show
from jel.backend.executors import eagerly
from jel.likelihoods.base import evaluate

SHAPES = [(6, 1), (5, 3), (9, 6), (14, 2), (40, 5)]
SAMPLED = 50  # one value in this many is checked
# Rounding the rows moves a statistic by about 1e-16 over their distance from the boundary.
TOLERANCE, NEAR_TOLERANCE = 1e-9, 1e-5


def normal(rng, shape):
    return rng.normal(size=shape) + rng.normal(0, 0.3, (shape[0], 1, shape[2])), None


def heavy_tails(rng, shape):
    return rng.standard_cauchy(shape) ** 3, None


def ties(rng, shape):
    rows = rng.normal(size=shape).round(1)
    return np.take_along_axis(rows, rng.integers(0, shape[1], (*shape[:2], 1)), axis=1), None


def discrete(rng, shape):
    return rng.integers(0, 2, shape) - rng.choice(
        [0, 0.25, 0.5, 0.5], (shape[0], 1, shape[2])
    ), None


def near_boundary(rng, shape):
    """A tilted face of the hull, between 1e-10 and 1e-3 to one side of zero or the other."""
    count, _, q = shape
    rows, inside = rng.normal(size=shape), rng.random(count) < 0.7
    rows[..., 0] = np.abs(rows[..., 0]) + 0.1
    rows[:, :q, 1:] = np.vstack([np.eye(q - 1), -np.ones(q - 1)])
    rows[:, :q, 0] = (np.where(inside, -1, 1) * 10 ** rng.uniform(-10, -3, count))[:, None]
    return rows @ np.linalg.qr(rng.normal(size=(count, q, q)))[0], inside


FAMILIES = [normal, heavy_tails, ties, discrete, near_boundary]


def inside_by_linear_program(problems):
    """Whether all of the rows' weights can be positive. A hundred problems make one program."""
    verdicts = []
    for batch in np.array_split(problems, -(-len(problems) // 100)):
        count, n, _ = batch.shape
        rows = batch / np.maximum(np.abs(batch).max(axis=2, keepdims=True), 1e-300)
        # Weights are t + s, with s >= 0 and the least weight t at most 1.
        blocks = [np.column_stack([one.sum(axis=0), one.T]) for one in rows]
        is_least = np.tile(np.arange(n + 1) == 0, count)
        bounds = np.column_stack([np.zeros(len(is_least)), np.where(is_least, 1, 1e6)])
        matrix = sparse.block_diag(blocks)
        found = linprog(-1.0 * is_least, A_eq=matrix, b_eq=np.zeros(matrix.shape[0]), bounds=bounds)
        verdicts.append(found.x[is_least] > 1e-3)
    return np.concatenate(verdicts)


@mpmath.workdps(60)
def exact_statistic(rows):
    """Infinite if the damped steps, which converge whenever there is an optimum, run off."""
    g = np.array([[mpmath.mpf(value) for value in row] for row in rows])
    g /= np.maximum(np.abs(g).max(axis=0), mpmath.mpf(1e-300))
    z = np.full(len(g), mpmath.mpf(1))
    while max(z) < 1e40:
        design = g / z[:, None]
        # Project 1 onto the span of the columns, by Gram-Schmidt.
        basis, change = [], 0 * z
        for column in design.T:
            size = column @ column
            for _ in range(2):
                column = column - sum(axis * (axis @ column) for axis in basis)
            if column @ column > 1e-100 * size:
                basis.append(column / mpmath.sqrt(column @ column))
                change = change + basis[-1] * basis[-1].sum()
        if max(abs(change)) < 1e-13:
            return float(2 * sum(map(mpmath.log, z)))
        if min(change) >= 0:
            break
        z = z * (1 + change / (1 - min(change)))
    return math.inf


def check(family, count, rng):
    totals = np.zeros(7)
    for shape in SHAPES:
        problems, inside = family(rng, (count, *shape))
        known = inside is not None
        inside = inside if known else inside_by_linear_program(problems)
        # Powers of two, so that scaling does not move a point off a face. Extreme scales go
        # straight to the careful solver, so half the problems are left as they are.
        problems[::2] *= 2.0 ** rng.integers(-498, 499, (count, 1, shape[1]))[::2]
        found = np.stack(
            [_alone(problems).statistic, _batched(problems).statistic, *_in_numpy(problems)]
        )
        disputed = ((np.isfinite(found) != inside) & ~np.isnan(found)).any(axis=0)
        wrong_hull, errors = np.sum(disputed & known), [0.0]
        for index in np.flatnonzero(disputed | (inside & (rng.random(count) < 1 / SAMPLED))):
            exact, values = exact_statistic(problems[index]), found[:, index]
            values = values[~np.isnan(values)]
            if (np.isfinite(values) != np.isfinite(exact)).any():
                wrong_hull += not known
            elif np.isfinite(exact):
                errors.append(np.max(np.abs(values - exact), initial=0) / max(exact, 1))
        wrong_value = np.sum(np.array(errors) > (NEAR_TOLERANCE if known else TOLERANCE))
        outside, failed = np.isinf(found[0]).sum(), np.isnan(found).any(axis=0).sum()
        totals[:6] += [count, outside, failed, wrong_hull, len(errors) - 1, wrong_value]
        totals[6] = max(totals[6], *errors)
    return totals


_alone = jax.jit(lambda problems: jax.lax.map(jel.EL(), problems))
_batched = jax.jit(lambda problems: jax.lax.map(jel.EL(), problems, batch_size=100))


@eagerly()
def _in_numpy(problems):
    alone = [evaluate(jel.EL(), problem).statistic for problem in problems]
    return alone, evaluate(jel.EL(), problems).statistic


def hull_frequencies(count, rng):
    rows = []
    for n, q in SHAPES:
        exact = 1 - sum(math.comb(n - 1, j) for j in range(q)) / 2 ** (n - 1)
        rows.append([f"Wendel, {n} rows of {q}", _batched(rng.normal(size=(count, n, q))), exact])
    for n in (10, 100):
        scan = jax.jit(jax.vmap(jel.ExpansiveBlockEL(scans="forward")))
        exact = 1 - 2 * math.comb(2 * n, n) / 4**n
        rows.append([f"Sparre Andersen, {n} rows", scan(rng.normal(size=(count, n))), exact])
    for name, ratio, exact in rows:
        share = np.mean(ratio.status == jel.Status.CONVERGED)
        yield (
            name,
            share,
            exact,
            (share - exact) / max(math.sqrt(exact * (1 - exact) / count), 1 / count),
        )


def main(problems):
    jax.config.update("jax_enable_x64", True)
    rng, families = np.random.default_rng(0), FAMILIES
    count = -(-problems // (len(families) * len(SHAPES)))
    totals = np.array([check(family, count, rng) for family in families])
    header = [
        "",
        "problems",
        "outside",
        "not converged",
        "wrong hull",
        "values checked",
        "wrong value",
        "worst error",
    ]
    rows = [
        [f.__name__, *t[:6].astype(int), f"{t[6]:.1e}"]
        for f, t in zip(families, totals, strict=True)
    ]
    show("Hard problems", header, rows)
    frequencies = list(hull_frequencies(count, rng))
    rows = [[name, f"{a:.4f}", f"{b:.4f}", f"{z:.1f}"] for name, a, b, z in frequencies]
    show(
        f"How often zero is inside the hull, {count} runs",
        ["", "jel", "exact", "standard errors apart"],
        rows,
    )
    sums = totals.sum(axis=0)
    return int(
        sums[3] + sums[5] > 0
        or sums[2] >= 1e-3 * sums[0]
        or any(abs(f[3]) > 4 for f in frequencies)
    )


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000))
