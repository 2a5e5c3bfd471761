"""A study's results as a LaTeX table, with some settings down the side and others across."""

import collections
import itertools
import math
import statistics
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jel.data.table import printable
from jel.studies.columns import (
    CHOICES,
    UNUSED,
    Row,
    bare_name,
    cannot_reject,
    in_words,
    is_alternative,
    quantity_and_error,
    require_settings,
    settings_in,
    telling_apart,
    varying_in,
)

Names = str | Sequence[str] | None
_Key = tuple[Any, ...]

_METHODS = "likelihood", "calibration"
_LONGEST_HEADING = 24  # characters; a longer one loses its settings, if it can be told apart
_ESCAPED = {
    **{character: "\\" + character for character in "{}$&#_%"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{MINUS SIGN}": "$-$",
    "\N{INFINITY}": r"$\infty$",
    "\N{SQUARE ROOT}": r"$\surd$",
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},  # subscripts
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
for _letter in _GREEK.split():
    _name = f"GREEK {'SMALL' if _letter.islower() else 'CAPITAL'} LETTER {_letter.upper()}"
    _ESCAPED[unicodedata.lookup(_name.replace("LAMBDA", "LAMDA"))] = f"$\\{_letter}$"


def escaped(value: Any) -> str:
    """A value as LaTeX that prints it as it is."""
    text = "".join(_ESCAPED.get(character, character) for character in printable(value))
    return text.replace("--", "-{}-").replace("--", "-{}-")


def latex_table(
    title: str,
    rows: Sequence[Row],
    null: Mapping[str, Any],
    is_size_adjusted: bool,
    *,
    down: Names,
    across: Names,
    value: str | None,
    decimals: int | None,
) -> str:
    """The table. `StudyResults.to_latex` describes it."""
    quantity, error = quantity_and_error(rows[0], value)
    down, across = _layout(rows, down, across)
    places = _decimals(rows, null, quantity, error) if decimals is None else [decimals] * len(rows)
    widest = collections.defaultdict[_Key, int](int)
    for row, own in zip(rows, places, strict=True):
        widest[_key(row, across)] = max(widest[_key(row, across)], own)
    entries = {
        (_key(row, down), _key(row, across)): _entry(
            row, row[quantity], own, widest[_key(row, across)]
        )
        for row, own in zip(rows, places, strict=True)
    }
    sides, tops = _grouped(rows, down), _grouped(rows, across)
    headings, shortened = _headings(rows, [*down, *across])
    words = in_words(quantity, rows, null)
    words = f"size-adjusted {words}" if is_size_adjusted else words

    lines = [r"\toprule", *_header(down, across, tops, headings, words), r"\midrule"]
    for earlier, side in zip([None, *sides], sides, strict=False):
        # A label is left out if it, and all those to its left, are as in the row above.
        is_new = [earlier is None or side[: k + 1] != earlier[: k + 1] for k in range(len(down))]
        labels = [headings[name][x] * new for name, x, new in zip(down, side, is_new, strict=True)]
        if earlier is not None and len(down) > 1 and is_new[0]:
            lines.append(r"\addlinespace")
        lines.append(_line([*labels, *(entries.get((side, top), "---") for top in tops)]))
    caption = [f"{words[0].upper()}{words[1:]}{_fixed_settings(rows, [*down, *across])}."]
    caption = [escaped(title).rstrip(". ") + "."] * bool(title.strip()) + caption + shortened
    caption += _notes(rows, null, quantity, error, is_size_adjusted)
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            "% The rules are those of the booktabs package, or plain ones without it.",
            r"\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}",
            r"\providecommand{\bottomrule}{\hline}\providecommand{\addlinespace}{}",
            rf"\caption{{{' '.join(caption)}}}",
            r"\medskip",
            rf"\begin{{tabular}}{{{'l' * len(down)}{'r' * len(tops)}}}",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
            "",
        ]
    )


def _layout(rows: Sequence[Row], down: Names, across: Names) -> tuple[list[str], list[str]]:
    """The settings down the side and across the top, which together tell all the rows apart."""
    known = [*settings_in(rows[0]), "level", "runs", "cell"]
    given = [[names] if isinstance(names, str) else list(names or ()) for names in (down, across)]
    for names, argument in zip(given, ("rows", "columns"), strict=True):
        require_settings(names, known, argument)
    chosen = [*given[0], *given[1]]
    if repeated := [name for name in chosen if chosen.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is named twice among the rows and columns")

    # A process's setting says more plainly than its whole name what varies, so it is tried first.
    last = ["shift", "process", "model", "level", "runs", "cell"]
    in_order = [name for name in known if name not in last] + [x for x in last if x in known]
    if across is None:
        given[1] = telling_apart(rows, chosen, _METHODS)
    missing = telling_apart(rows, [*given[0], *given[1]], in_order)
    if missing and down is not None and across is not None:
        raise ValueError(
            f"several results would share one entry, since they differ in {', '.join(missing)}. "
            "Add that to rows or columns"
        )
    given[0 if down is None else 1] += missing
    return given[0], given[1]


def _key(row: Row, names: Sequence[str]) -> _Key:
    return tuple(row[name] for name in names)


def _grouped(rows: Sequence[Row], names: Sequence[str]) -> list[_Key]:
    """The combinations of these settings, each in the study's order, with the first outermost."""
    ranks = [{x: k for k, x in enumerate(dict.fromkeys(r[name] for r in rows))} for name in names]
    keys = {_key(row, names) for row in rows}
    return sorted(keys, key=lambda key: [rank[x] for rank, x in zip(ranks, key, strict=True)])


def _headings(
    rows: Sequence[Row], names: Sequence[str]
) -> tuple[dict[str, dict[Any, str]], list[str]]:
    """The text for each value of these settings, and a sentence for each that was shortened."""
    headings, sentences = {}, []
    for name in names:
        values = list(dict.fromkeys(row[name] for row in rows))
        headings[name] = {value: _setting(value) for value in values}
        uses = collections.Counter(map(bare_name, values))
        for value in values if name in CHOICES else ():
            if value and len(value) > _LONGEST_HEADING and uses[bare_name(value)] == 1:
                headings[name][value] = escaped(bare_name(value))
                if settings := value.partition("(")[2].removesuffix(")"):
                    sentences.append(f"{headings[name][value]} has {escaped(settings)}.")
    return headings, sentences


def _setting(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else escaped(value)
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text.replace("inf", r"$\infty$").replace("-", "$-$")


def _name_of(setting: str) -> str:
    if setting == "of":
        return "parameter"
    if setting in ("n", "p"):
        return f"${setting}$"
    return f"$\\{setting}$" if setting in _GREEK.split() else escaped(setting.replace("_", " "))


def _header(
    down: Sequence[str],
    across: Sequence[str],
    tops: Sequence[_Key],
    headings: Mapping[str, Mapping[Any, str]],
    words: str,
) -> Iterator[str]:
    """A line for each setting across the top. Neighbours with the same value share a heading."""
    if not across:
        yield _line([*map(_name_of, down), words])
    for depth, name in enumerate(across, 1):
        cells = [_name_of(each) if depth == len(across) else "" for each in down]
        outer = None
        for key, group in itertools.groupby(top[:depth] for top in tops):
            text, span = headings[name][key[-1]], len(list(group))
            # A setting is named in each wide heading, but only in the first of the narrow ones.
            if text and name not in (*CHOICES, "label") and (span > 1 or key[:-1] != outer):
                text, outer = f"{_name_of(name)} = {text}", key[:-1]
            cells.append(text if span == 1 else rf"\multicolumn{{{span}}}{{c}}{{{text}}}")
        yield _line(cells)


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _decimals(rows: Sequence[Row], null: Mapping[str, Any], quantity: str, error: str) -> list[int]:
    """Each row's decimals, which end at the first digit of a typical error among rows like it.

    Rows are alike if they have the same runs, and are both sizes or both powers.
    """

    def kind(row: Row) -> tuple[int, bool]:
        return row["runs"], is_alternative(row, null)

    errors = collections.defaultdict(list)
    for row in (row for row in rows if 0 < row[error] < math.inf):
        errors[kind(row)].append(row[error])
    of_all = list(itertools.chain(*errors.values()))

    def typical_error(row: Row) -> float:
        if quantity == "critical_value" and row[error] == 0:  # which is exact
            return 0.001
        # If all the rates are 0 or 1, they are still known only to about one run.
        return statistics.median(errors[kind(row)] or of_all or [1 / row["runs"]])

    return [max(-math.floor(math.log10(typical_error(row))), 0) for row in rows]


def _entry(row: Row, value: float, decimals: int, most_decimals: int) -> str:
    """A number, with its marks, and with blank digits that align its point with the others'."""
    if math.isnan(value):
        return "---"
    text = f"{value:z.{decimals}f}".replace("inf", r"$\infty$").replace("-", "$-$")
    if marks := r"\dagger" * cannot_reject(row) + r"\ddagger" * bool(row["unconverged"]):
        text += rf"\rlap{{$^{{{marks}}}$}}"
    if decimals < most_decimals:
        text += rf"\phantom{{{'.' * (decimals == 0)}{'0' * (most_decimals - decimals)}}}"
    return text


def _fixed_settings(rows: Sequence[Row], shown: Sequence[str]) -> str:
    """The settings that the whole table shares, as the end of a sentence."""
    names = ["label", "process", "model", "n", "p", "shift", "local_shift", "shifted_share"]
    names += ["of", "truth", "cluster_size", *_METHODS, "level"]
    parts = []
    for name in (name for name in names if name in rows[0] and name not in shown):
        values = {row[name] for row in rows}
        if len(values) > 1 and name in CHOICES:
            values = set(map(bare_name, values))
        if len(values) == 1 and (value := values.pop()) not in (None, UNUSED.get(name)):
            is_named = name in (*CHOICES, "label", "of")
            parts.append(f"{_name_of(name)}{' ' if is_named else '~=~'}{_setting(value)}")
    # The settings of a choice whose whole name was not given, because another of them varies.
    columns = settings_in(rows[0])
    varying = varying_in(rows, columns)
    is_cut = [x for x in CHOICES if x in varying and x not in shown]
    for name in (x for x in columns if x not in (*names, *varying, *shown)):
        if any(f"{name.split('.')[-1]}=" in str(rows[0][choice]) for choice in is_cut):
            parts.append(f"{_name_of(name)}~=~{_setting(rows[0][name])}")
    return f", for {', '.join(parts)}" if parts else ""


def _notes(
    rows: Sequence[Row], null: Mapping[str, Any], quantity: str, error: str, is_size_adjusted: bool
) -> Iterator[str]:
    """The sentences that say what the entries are, and how well they are known."""
    kinds = {is_alternative(row, null) for row in rows}
    if quantity == "rejection_rate" and len(kinds) == 2:
        how = "the nominal size, by construction" if is_size_adjusted else "the size"
        yield f"Where the hypothesis is true, an entry is {how}."
    counts = sorted({row["runs"] for row in rows})
    runs = " to ".join(f"{count:,}" for count in dict.fromkeys([counts[0], counts[-1]]))
    if quantity != "critical_value":  # whose precision may come from the replicates
        yield f"Each entry is from {runs} runs."
    if (largest := max((r[error] for r in rows if r[error] < math.inf), default=0)) > 0:
        decimals = max(1 - math.floor(math.log10(largest)), 0)
        bound = math.ceil(largest * 10**decimals - 1e-9) / 10**decimals
        yield f"Monte Carlo standard errors are at most {bound:.{decimals}f}."
    if any(map(cannot_reject, rows)):
        capped = "ties under the null keep the adjusted power well under 1"
        why = capped if is_size_adjusted else "in most runs the test could not reject"
        yield rf"$\dagger$: {why}."
    if any(row["unconverged"] for row in rows):
        yield r"$\ddagger$: some runs failed, and neither reject nor cover."
