"""Slow solvers in NumPy and SciPy, written from the definitions. They share no code with jel."""

import numpy as np
from scipy.optimize import linprog, minimize


def inside_hull(rows):
    """Whether strictly positive probabilities give the rows mean zero, by a linear program."""
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    n, q = rows.shape
    return linprog(np.zeros(n), A_eq=rows.T, b_eq=np.zeros(q), bounds=(1, None)).status == 0


def el(rows):
    """-2 log R by damped Newton steps on the dual."""
    rows = np.asarray(rows, float).reshape(len(rows), -1)
    if not inside_hull(rows):
        return np.inf
    multiplier = np.zeros(rows.shape[1])
    for _ in range(2000):
        design = rows / (1 + rows @ multiplier)[:, None]
        step = np.linalg.lstsq(design, np.ones(len(rows)))[0]
        decrement = np.linalg.norm(design @ step)
        multiplier += step / (1 + decrement)
        if decrement < 1e-10:
            return 2 * np.log1p(rows @ multiplier).sum()
    raise AssertionError("the direct solver did not converge")


def adjusted(rows, *a):
    return el(np.vstack([rows, *(-value * rows.mean(axis=0) for value in a)]))


def blocks(g, length, step):
    return np.array([g[i : i + length].mean(axis=0) for i in range(0, len(g) - length + 1, step)])


def split_rows(g):
    m = len(g) // 2
    return np.array([[g[i] @ g[i + m], (g[i] + g[i + m]).sum()] for i in range(m)])


def penalized(matrix):
    """The least `-sum(log(n p)) + p' matrix p` over probabilities, by dense damped Newton steps."""
    n = len(matrix)
    p = np.full(n, 1 / n)
    for _ in range(20000):
        hessian = np.diag(p**-2.0) + 2 * matrix
        gradient = 2 * matrix @ p - 1 / p
        free, across = np.linalg.solve(hessian, np.column_stack([gradient, np.ones(n)])).T
        step = across * free.sum() / across.sum() - free
        decrement = np.sqrt(abs(step @ hessian @ step))
        p += step / (1 + decrement)
        if decrement < 1e-7:
            return -np.log(n * p).sum() + p @ matrix @ p
    raise AssertionError("the direct solver did not converge")


def paper_k(g, c=1.0):
    n, p = g.shape
    y = g[:, g.std(axis=0) > 0] / g.std(axis=0)[g.std(axis=0) > 0]
    return penalized(c * n / p * y @ y.T)


def cross_fitted_products(g):
    n, p = g.shape
    gram = np.zeros((n, n))
    for i, k in np.ndindex(n, n):
        if i != k:
            others = np.mean(np.delete(g, [i, k], axis=0) ** 2, axis=0)
            gram[i, k] = np.sum((g[i] * g[k])[others > 0] / others[others > 0])
    return gram + max(p, -np.linalg.eigvalsh(gram)[0]) * np.eye(n)


def cross_fitted_k(g, c=1.0):
    n, p = g.shape
    return penalized(c * n / p * cross_fitted_products(g))


def bartlett_factor(rows):
    centred = rows - rows.mean(axis=0)
    y = centred @ np.linalg.inv(np.linalg.cholesky(centred.T @ centred / len(rows))).T
    third = np.einsum("nr,ns,nt->rst", y, y, y) / len(y)
    fourth = np.einsum("nr,ns->", y**2, y**2) / len(y)
    return (fourth / 2 - np.sum(third**2) / 3) / y.shape[1]


def profile(moments, start):
    """The least `el(moments(nuisance))`, by the simplex method."""
    options = {"xatol": 1e-7, "fatol": 1e-12}
    return minimize(lambda u: el(moments(u)), start, method="Nelder-Mead", options=options)


def cressie_read(rows, power):
    """The primal divergence and its probabilities, by Newton's method on the probabilities.

    It starts from a feasible point of a linear program, so zero must be inside the hull.
    """
    rows = np.asarray(rows, float).reshape(len(rows), -1)
    n, q = rows.shape
    constraints = np.vstack([rows.T, np.ones(n)])
    # The probabilities are t + s with s >= 0, and the least of them, t, is as large as it can be.
    matrix = np.column_stack([constraints.sum(axis=1), constraints])
    found = linprog(-np.eye(n + 1)[0], A_eq=matrix, b_eq=np.r_[np.zeros(q), n]).x
    x = found[0] + found[1:]  # n p
    for _ in range(500):
        slope = np.log(x) if power == 0 else (x**power - 1) / power
        spread = x ** (1 - power)
        wanted = np.r_[np.zeros(q), n] - constraints @ x + constraints @ (spread * slope)
        step = spread * (
            np.linalg.solve(constraints * spread @ constraints.T, wanted) @ constraints - slope
        )
        x = x + step / max(1, 2 * np.max(-step / x))
        if np.abs(step / x).max() < 1e-11:
            terms = x * np.log(x) if power == 0 else (x ** (power + 1) - 1) / (power * (power + 1))
            return 2 * terms.sum(), x / n
    raise AssertionError("the direct solver did not converge")


def censored(moments, time, event):
    """-2 log R by dense Newton steps on the masses of the distinct times, from a linear program."""
    from scipy import linalg, optimize

    event = np.asarray(event, bool)
    atoms, deaths = np.unique(time[event], return_counts=True)
    last, lost = atoms[-1], time[~event]
    if (lost >= last).any():
        atoms, deaths = (
            np.r_[atoms, np.nextafter(time.max(), np.inf)],
            np.r_[deaths, sum(lost >= last)],
        )
    sees = np.vstack([np.eye(len(atoms)), atoms[None] > lost[lost < last, None]])
    counts = np.r_[deaths, np.ones(len(sees) - len(atoms))]

    def maximum(equations):
        m, sides = len(atoms), np.eye(len(equations))[0]
        matrix = np.c_[equations.sum(axis=1), equations]  # each mass is the least plus the rest
        found = optimize.linprog(-np.eye(m + 1)[0], A_eq=matrix, b_eq=sides)
        if not found.success or found.x[0] < 1e-9:
            return -np.inf
        p, free = found.x[0] + found.x[1:], linalg.null_space(equations)
        for _ in range(2000 if free.size else 0):
            design = np.sqrt(counts)[:, None] * (sees @ free) / (sees @ p)[:, None]
            step = np.linalg.lstsq(design, np.sqrt(counts))[0]
            size = np.linalg.norm(design @ step)
            p = p + free @ step / (1 + size)
            if size < 1e-9:
                break
        return counts @ np.log(sees @ p)

    ones, g = np.ones((1, len(atoms))), np.reshape(moments(atoms), (len(atoms), -1))
    return 2 * (maximum(ones) - maximum(np.vstack([ones, g.T])))


def with_unseen_rows(rows, weights, unseen):
    """-2 log R when unseen rows may take probability, by letting their weight fall to zero."""
    rows, multiplier = np.vstack([rows, unseen]), np.zeros(rows.shape[1])
    for barrier in 10.0 ** -np.arange(12):
        counts = np.append(weights, np.full(len(unseen), barrier))
        for _ in range(200):
            z = 1 + rows @ multiplier
            step = np.linalg.lstsq(rows * (np.sqrt(counts) / z)[:, None], np.sqrt(counts))[0]
            changes = rows @ step / z
            multiplier += step / max(1, -2 * changes.min())
            if abs(changes).max() < 1e-2:
                break
    return 2 * weights @ np.log1p(rows[: len(weights)] @ multiplier)
