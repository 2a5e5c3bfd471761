"""The Cressie-Read family, against a primal solver, closed forms and R's gmm.

The figures with nine digits are from direct solvers, and agree with gmm 1.7 where it has them.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize

import jel
from tests import direct
from tests.helpers import assert_close, in_numpy, matrix, quiet

NILE, GROWTH, LOSS = (
    matrix("nile")[:, 0],
    matrix("growth"),
    jel.datasets.load("stackloss")["STACKLOSS"],
)
NAMES = ["tilting", "euclidean", "hellinger", "etel"]


def all_ways(likelihood, g, weights=None):
    """The statistic in NumPy and by the kernel, alone and in a batch."""
    g = np.reshape(g, (len(g), -1)).astype(float)
    batch = np.stack([g, g])
    return [
        in_numpy(likelihood, g, weights).statistic,
        in_numpy(likelihood, batch, weights).statistic[1],
        likelihood(g, weights).statistic,
        jax.vmap(lambda g: likelihood(g, weights))(batch).statistic[1],
    ]


@quiet
@pytest.mark.parametrize(
    ("divergence", "nile", "growth", "loss", "outside"),
    [
        ("tilting", 1.337822722, 5.419271185, 25.18127278, np.inf),
        ("euclidean", 1.320641266, 5.575249726, 33.17356285, 160.8944861),
        ("hellinger", 1.343768297, 5.30991815, 22.32321482, np.inf),
        ("etel", 1.355850073, 5.267679976, 22.45520103, np.inf),
        (-1, 1.34757949, 5.178081315, 20.16947238, np.inf),
        (-2, 1.346724694, 4.838671726, None, np.inf),
    ],
)
def test_means(divergence, nile, growth, loss, outside):
    likelihood = jel.EL(divergence=divergence)
    for x, mean, value in [(NILE, 900, nile), (GROWTH, 3, growth), (LOSS, 45, outside)]:
        assert jel.mean_test(x, mean, likelihood).statistic == pytest.approx(value, rel=2e-9)
    expected = loss or direct.cressie_read(LOSS - 30, divergence)[0]
    assert_close(all_ways(likelihood, LOSS - 30), expected, rtol=2e-9)


@pytest.mark.parametrize("power", [-3, -1.5, -0.9, -0.5, -0.01, 0, 0.3, 2 / 3, 2])
def test_any_power_against_the_primal(rng, power):
    for shift in (0.05, 0.3) if power < 0.5 else (0.05,):
        g = rng.exponential(size=(40, 3))
        g += shift - g.mean(axis=0)
        statistic, probabilities = direct.cressie_read(g, power)
        ratio = in_numpy(jel.EL(divergence=power), g)
        assert ratio.statistic == pytest.approx(statistic, rel=1e-9)
        assert_close(ratio.probabilities, probabilities, rtol=1e-7)
        # Extreme units and a repeated column go to the careful solver.
        hard = in_numpy(jel.EL(divergence=power), np.c_[g * [1e-150, 1, 1e150], g[:, 1]])
        assert (hard.statistic, hard.rank) == (pytest.approx(statistic, rel=1e-9), 3)


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_positive_power_holds_probabilities_at_zero(power):
    x = np.arange(8.0) - 1
    found = optimize.minimize(
        lambda p: 2 * np.sum((8 * p) ** (power + 1) - 1) / (power * (power + 1)),
        np.full(8, 1 / 8),
        bounds=[(0, 1)] * 8,
        constraints=optimize.LinearConstraint([x, np.ones(8)], [0, 1], [0, 1]),
        tol=1e-12,
    )
    likelihood = jel.EL(divergence=power)
    assert_close(all_ways(likelihood, x), found.fun, rtol=1e-7)
    assert likelihood(x).probabilities[-1] == 0
    assert all_ways(likelihood, x + 2) == [np.inf] * 4


def test_euclidean_has_negative_probabilities_and_no_hull(rng):
    likelihood = jel.EL(divergence="euclidean")
    probabilities = likelihood(LOSS - 30).probabilities
    assert (probabilities.min(), np.sum(probabilities < 0)) == (pytest.approx(-0.01583283472), 5)
    g = rng.normal(size=(30, 2)) + 1e5
    wald = 30 * g.mean(axis=0) @ np.linalg.solve(np.cov(g.T, ddof=0), g.mean(axis=0))
    assert_close(all_ways(likelihood, g), wald, rtol=1e-8)
    assert all_ways(likelihood, np.c_[g[:, 0], np.ones(30)]) == [np.inf] * 4


def test_on_a_face_of_the_hull():
    tilting = jel.EL(divergence="tilting")
    assert_close(all_ways(tilting, LOSS - 7), 2 * 21 * np.log(21), rtol=1e-12)
    assert_close(all_ways(jel.EL(divergence="hellinger"), LOSS - 7), 8 * (21 - 21**0.5))
    for divergence in ("etel", -2):
        assert all_ways(jel.EL(divergence=divergence), LOSS - 7) == [np.inf] * 4
    assert all_ways(tilting, LOSS - 7 + 1e-10) == [np.inf] * 4
    # Four of seven rows lie on a slanted face, and balance there.
    on_it = np.array([-1.0, 0.5, 2, 3])
    g = np.c_[np.r_[on_it, 1, -2, 0], np.r_[0 * on_it, 1, 2, 3]] @ [[3, 4], [-4, 3]]
    expected = 7 / 4 * direct.cressie_read(on_it, 0)[0] + 2 * 7 * np.log(7 / 4)
    assert_close(all_ways(tilting, g), expected, rtol=1e-10)
    assert np.isfinite(jax.grad(lambda g: tilting(g).statistic)(g)).all()


def test_every_row_on_a_face_keeps_its_mass():
    """0/1 columns whose means are said to be 0 leave only the rows that are 0 in both."""
    rng, tilting = np.random.default_rng(0), jel.EL(divergence="tilting")
    batch = rng.integers(0, 2, (200, 40, 5)) - np.array([0, 0.5, 0.25, 0, 0.5])
    is_on_it = (batch[..., [0, 3]] == 0).all(axis=-1)
    alone = in_numpy(tilting, batch[..., [1, 2, 4]], 1.0 * is_on_it).statistic
    count = is_on_it.sum(axis=1)
    expected = 40 / count * alone + 2 * 40 * np.log(40 / count)
    assert np.isfinite(expected).sum() > 100
    assert_close(in_numpy(tilting, batch).statistic, expected, rtol=1e-9)


@pytest.mark.quick_cases("tilting")
@pytest.mark.parametrize("divergence", [*NAMES, -2])
def test_weights_are_repeated_rows_and_derivatives_are_right(rng, divergence):
    likelihood, g = jel.EL(divergence=divergence), rng.normal(0.1, 1, (12, 2))
    counts = np.arange(12) % 3
    g[0] = -1e6  # it has no weight
    repeated = in_numpy(likelihood, np.repeat(g, counts, axis=0)).statistic
    assert np.isfinite(repeated)
    assert_close(all_ways(likelihood, g, 1.0 * counts), repeated, rtol=1e-9)
    statistic = jax.jit(lambda g, weights: likelihood(g, weights).statistic)
    check_grads(statistic, (g[1:], counts[1:] + 1.0), 2, ["rev"], eps=1e-5, rtol=1e-6, atol=1e-6)


def test_adjusted_and_block_likelihoods(rng):
    g = rng.normal(0.1, 1, (60, 2))
    blocks = direct.blocks(g, 4, 2)
    adjusted = lambda rows: np.vstack([rows, -1.5 * rows.mean(axis=0)])  # noqa: E731
    for likelihood, rows, scale in [
        (jel.AdjustedEL(1.5, divergence=0), adjusted(g), 1),
        (jel.AdjustedEL(0, divergence=0), g, 1),
        (jel.BlockEL(4, 2, divergence=0), blocks, 60 / (4 * 29)),
        (jel.AdjustedBlockEL(4, 2, 1.5, divergence=0), adjusted(blocks), 60 / (4 * 29)),
    ]:
        expected = scale * direct.cressie_read(rows, 0)[0]
        assert in_numpy(likelihood, g).statistic == pytest.approx(expected, rel=1e-9)
    for divergence in ("tilting", "hellinger", "euclidean"):
        far = in_numpy(jel.AdjustedEL(divergence=divergence), g[:, :1] + 1e5)
        assert far.ceiling * (1 - 1e-8) < far.statistic <= far.ceiling


def instruments():
    gdp, consumption = GROWTH[1:, 0], GROWTH[1:, 1]
    return consumption, np.c_[np.ones(201), gdp], np.c_[np.ones(201), GROWTH[:-1]]


@quiet
@pytest.mark.parametrize(
    ("divergence", "estimate", "tests", "interval"),
    [
        (
            "likelihood",
            (1.762414613, 0.5165613577),
            (3.522452468, 2.793882945, 3.833040542),
            (0.322439833, 0.7156705994),
        ),
        (
            "tilting",
            (1.736821948, 0.5224802325),
            (3.843174403, 3.780783455, 3.825352496),
            (0.3312083309, 0.7304048191),
        ),
        (
            "euclidean",
            (1.724377941, 0.5269318802),
            (3.897300176, 3.823170607, 3.823170607),
            (0.3284700448, 0.7765612759),
        ),
        ("hellinger", (1.748424772, 0.5195595473), (3.711592088, 3.352082777, 3.82817001), None),
        (
            "etel",
            (1.750165596, 0.5181892559),
            (3.739341526, 3.775489122, 3.830990208),
            (0.330351752, 0.7064704978),
        ),
    ],
)
def test_an_over_identified_fit(divergence, estimate, tests, interval):
    likelihood = jel.EL(divergence=divergence)
    fit = jel.fit(jel.models.InstrumentalVariables(), instruments(), likelihood=likelihood)
    assert_close(fit.params, estimate, rtol=1e-7)
    assert_close(fit.overidentification_tests()["statistic"], tests, rtol=1e-7)
    assert fit.overidentification_tests()["ratio"][2] == fit.overidentification.pvalue
    if interval:
        assert_close(fit.confint(of=1)[0], interval, rtol=1e-7)
    if half := {"likelihood": 0.02766381204, "etel": 0.03476468725}.get(divergence):
        assert fit.test(1, 0.5).statistic == pytest.approx(half, rel=1e-7)


@pytest.mark.parametrize(
    ("divergence", "ends"),
    [
        ("tilting", (886.7159793, 952.673122)),
        ("euclidean", (886.3482759, 952.3517241)),
        ("hellinger", (886.7934321, 952.9127959)),
        ("etel", (887.0889471, 952.9718923)),
    ],
)
@quiet
def test_intervals_for_a_mean(divergence, ends):
    fit = jel.fit(jel.models.Mean(), NILE, likelihood=jel.EL(divergence=divergence))
    assert_close(fit.confint()[0], ends, rtol=1e-9)
    with pytest.raises(ValueError, match="no more moments than parameters"):
        fit.overidentification_tests()


@pytest.mark.quick_cases("AdjustedBlockEL")
@quiet
@pytest.mark.parametrize(
    "likelihood",
    [jel.AdjustedBlockEL(3, divergence="etel"), jel.AdjustedEL(divergence="hellinger")],
    ids=repr,
)
def test_the_closed_form_has_the_derivatives_of_the_kernel(rng, likelihood):
    x = rng.exponential(size=50)
    moments = lambda t, x: jnp.stack([x - t[0], x**2 - t[1] ** 2, x**3 - 6 * t[0] ** 3], 1)  # noqa: E731
    fit = jel.fit(moments, x, [1.0, 1.4], likelihood, jel.ChiSquare())
    surface, theta = fit._solution.profile.surface, fit.params * [1.01, 0.99]
    found = surface.expansion(theta[None], np.ones(1), None)
    statistic = lambda u: likelihood(moments(theta + surface.coordinates.basis @ u, x)).statistic  # noqa: E731
    assert_close(found.gradient[0], jax.jit(jax.grad(statistic))(np.zeros(2)), rtol=1e-6)
    assert_close(found.hessian[0], jax.jit(jax.hessian(statistic))(np.zeros(2)), rtol=1e-6)


@quiet
def test_a_fits_bootstrap_is_the_tests(rng):
    x, likelihood = rng.exponential(size=15), jel.EL(divergence="tilting")
    test = jel.mean_test(x, 1, likelihood, jel.Bootstrap(99))
    fit = jel.fit(jel.models.Mean(), x, likelihood=likelihood, calibration=jel.Bootstrap(99))
    assert_close(fit.test(0, 1).null_distribution, test.null_distribution, atol=1e-7)
    kernel = jel.Bootstrap(99)(likelihood, x - 1).null.statistics
    assert_close(kernel, test.null_distribution, atol=1e-9)


def test_printing_and_labels():
    @dataclass(frozen=True)
    class Own(jel.EL):
        size: int

    assert repr(jel.EL()) == "EL()"
    assert repr(Own(3)).endswith("Own(size=3)")
    assert repr(jel.BlockEL(2, divergence="etel")) == "BlockEL(length=2, step=1, divergence='etel')"
    named = {"name": "EL", "divergence": "Euclidean"}
    rows = jel.run_study({"n": 9, "runs": 50, "likelihood": [jel.EL(divergence=1), named]}).rows
    assert [row["likelihood"] for row in rows] == [
        "EL(divergence=1.0)",
        "EL(divergence='euclidean')",
    ]
    assert rows[0]["rejections"] == rows[1]["rejections"]


def test_what_holds_only_for_el_is_refused():
    for kind in (jel.AdjustedEL, jel.AdjustedBlockEL):
        with pytest.raises(ValueError, match="no other divergence has a Bartlett factor"):
            kind(a="bartlett", divergence="tilting")
    with pytest.raises(ValueError, match="another divergence changes it"):
        jel.mean_test(NILE, 900, jel.EL(divergence="etel"), jel.Bartlett())
    for bad in ("ET", np.nan, True, None):
        with pytest.raises(ValueError, match="divergence must be one of 'likelihood'"):
            jel.BlockEL(divergence=bad)


@quiet
def test_the_lm_and_j_tests_of_blocks_have_the_ratios_scale(rng):
    x, length = rng.normal(size=(200, 2)), 5
    moments = lambda t, x: x - t  # noqa: E731
    fit = jel.fit(moments, x, 0.0, jel.BlockEL(length, 1), jel.ChiSquare())
    blocks = direct.blocks(x - fit.params, length, 1)
    total, scale = blocks.sum(axis=0), 200 / (len(blocks) * length)
    lm, j = (
        np.sum((blocks @ fit.ratio.multiplier) ** 2),
        total @ np.linalg.solve(blocks.T @ blocks, total),
    )
    expected = scale * np.array([direct.el(blocks), lm, j])
    assert_close(fit.overidentification_tests()["statistic"], expected, rtol=1e-7)
