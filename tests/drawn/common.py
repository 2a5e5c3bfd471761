"""What the subjects share: labels of every kind, and comparisons that fail on NaN."""

import numpy as np
import pandas as pd

AGREED = "agreed"
_AWKWARD = ["(0, {}]", "[{},9)", "a:b {}", "T.{}", "x[{}]:y", "é {} ", "{}", "`{}`", "<b>{}</b>"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def draw_labels(rng, codes):
    """A column for these codes 0, 1, ..., and the label of each code. They are in level order."""
    count = codes.max() + 1
    numbers = np.sort(rng.choice(np.arange(-20, 400), count, replace=False))
    kind = pick(rng, ["whole", "float", "text", "awkward", "ordered", "numbers", "bands", "flags"])
    if kind == "flags" and count == 2:
        return pd.Series(codes == 1), [False, True]
    if kind in ("whole", "float", "flags"):
        levels = (numbers / 4 if kind == "float" else numbers).tolist()
        return pd.Series(np.array(levels)[codes]), levels
    if kind in ("text", "awkward"):
        levels = sorted(
            pick(rng, _AWKWARD if kind == "awkward" else ["k{}"]).format(k) for k in numbers
        )
        return pd.Series([levels[code] for code in codes]), levels
    if kind == "bands":
        levels = list(pd.IntervalIndex.from_breaks([*numbers, 500]))
    else:
        levels = [
            f"level {k}" if kind == "ordered" else k for k in rng.permutation(numbers).tolist()
        ]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=kind != "numbers")), levels


def draw_codes(rng, n, count):
    """Codes from 0 to count - 1 in unequal shares, none of which is rare."""
    even = np.arange(n // 2) % count
    uneven = rng.choice(count, n - len(even), p=rng.dirichlet(np.ones(count)))
    return rng.permutation(np.append(even, uneven))


def assert_close(found, expected, what, tolerance=1e-6, scale=None):
    """Equal to within a share of the scale, which by default is each expected value's own size."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert found.shape == expected.shape, f"{what}: shape {found.shape}, not {expected.shape}"
    scale = abs(expected) + 1e-6 * abs(expected).max() if scale is None else scale
    with np.errstate(invalid="ignore"):
        is_close = (found == expected) | (abs(found - expected) <= tolerance * scale)
    assert is_close.all(), f"{what}: {found[~is_close][:4]}, not {expected[~is_close][:4]}"


def assert_ends_have_the_level(fit, of, level, limits=(-np.inf, np.inf)):
    """The test at each end of an interval gives its level, unless the range cut that end off."""
    ends = np.asarray(fit.confint(level, of=of))[0]
    assert ends[0] < ends[1], f"the interval of {of}: {ends}"
    for end in ends:
        if not np.isclose(end, limits, rtol=0, atol=1e-9).any():
            assert_close(
                fit.test(of, end).pvalue, 1 - level, f"the p-value at an end of {of}", 1e-4
            )
