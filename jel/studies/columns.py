"""What the columns of a study's rows mean, for the tables and the figures that show them."""

from collections.abc import Mapping, Sequence
from typing import Any

from jel.backend.messages import did_you_mean
from jel.studies.measures import MEASURES

Row = dict[str, Any]

COUNTS = "outside_hull", "unconverged", "unconverged_replicates"
DESIGN = "label", "process", "n", "p", "shift", "shifted_share", "likelihood", "calibration"
OF_A_FIT = "model", "of", "truth", "cluster_size"
# The columns that name a choice with its settings. Each setting also has a column of its own.
CHOICES = "process", "model", "likelihood", "calibration"
# The values that mean that a setting is not in use.
UNUSED = {
    "label": "",
    "calibration": "",
    "shift": 0,
    "local_shift": 0,
    "shifted_share": 1,
    "cluster_size": 1,
}


def shown_in(row: Row) -> list[str]:
    """The columns to show of those that a measure gave, which are between runs and the counts."""
    measured = _measured_in(row)
    return [name for name in measured if any(name in each.shown for each in MEASURES.values())]


def _measured_in(row: Row) -> list[str]:
    names = list(row)
    return names[names.index("runs") + 1 : names.index(COUNTS[0])]


def settings_in(row: Row) -> list[str]:
    """The columns that say what a cell is. Those after the counts are all settings."""
    names = list(row)
    return [*DESIGN, *names[names.index("cannot_reject") + 1 :]]


def varying_in(rows: Sequence[Row], names: Sequence[str]) -> list[str]:
    """Those of these columns that do not have the same value in every row."""
    return [name for name in names if len({row[name] for row in rows}) > 1]


def telling_apart(rows: Sequence[Row], chosen: Sequence[str], others: Sequence[str]) -> list[str]:
    """As few of the other columns, earlier ones first, as tell apart what the chosen do not."""

    def count(names: Sequence[str]) -> int:
        return len({tuple(row[name] for name in (*chosen, *names)) for row in rows})

    needed: list[str] = []
    for name in others:
        if count([*needed, name]) > count(needed):
            needed.append(name)
    for name in needed[:]:  # a later one may have made it redundant
        rest = [each for each in needed if each != name]
        needed = rest if count(rest) == count(needed) else needed
    return needed


def bare_name(choice: Any) -> Any:
    """The name of a process, model or method, without its settings."""
    return choice.split("(")[0] if isinstance(choice, str) else choice


def quantity_and_error(row: Row, value: str | None) -> tuple[str, str]:
    """A measured column, by default the measure's first, and the column of its standard error."""
    first, *others = (name for name in shown_in(row) if name != "standard_error")
    if value in (None, first) or (value, first) in (("coverage", "rejection_rate"), _POWER):
        return first if value in (None, "power") else str(value), "standard_error"
    if value not in others:
        raise ValueError(f"value must be one of {', '.join([first, *others])}; got {value!r}")
    return value, f"{value}_error"


_POWER = "power", "rejection_rate"


def require_settings(names: Sequence[Any], known: Sequence[str], argument: str) -> None:
    """Refuse a name that is not among a study's settings, with the nearest that is."""
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known) or f"choose from {', '.join(known)}"
            raise ValueError(f"{argument}: the study has no setting {name!r}; {hint}")


def effects_in(row: Row, null: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that make a cell's hypothesis false, each with its value when it is true.

    They are the shift, the `regression` process's delta, and any that the user named in `null`.
    """
    effects: dict[str, Any] = {"shift": 0}
    if bare_name(row["process"]) == "regression":
        effects |= {name: 0 for name in ("delta", "process.delta") if name in row}
    return effects | dict(null)


def is_alternative(row: Row, null: Mapping[str, Any]) -> bool:
    """Whether the cell's hypothesis is false, so that its rejection rate is a power."""
    return any(row[name] not in (value, None) for name, value in effects_in(row, null).items())


def in_words(quantity: str, rows: Sequence[Row], null: Mapping[str, Any]) -> str:
    """What to call a measured column of these rows."""
    if quantity == "rejection_rate" and any(is_alternative(row, null) for row in rows):
        return "power"
    return quantity.replace("_", " ")


def cannot_reject(row: Row) -> bool:
    """Whether, in most of a cell's runs, no statistic could have been significant."""
    return 2 * row["cannot_reject"] > row["runs"]
