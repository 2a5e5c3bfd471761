"""Small data sets that are free to use. SOURCES.md credits each."""

from importlib import resources

import numpy as np

__all__ = ["load"]

_NAMES = ("anes", "elnino", "growth", "nile", "remission", "stackloss")


def load(name: str) -> dict[str, np.ndarray]:
    """A data set as a mapping from column names to arrays, which jel and pandas both accept.

    Args:
        name: "anes", "elnino", "growth", "nile", "remission" or "stackloss".

    Returns:
        A float64 vector for each column, in order.

    >>> list(jel.datasets.load("growth"))
    ['realgdp', 'realcons', 'realinv']
    """
    if name not in _NAMES:
        raise ValueError(f"there is no data set {name!r}; choose from {', '.join(_NAMES)}")
    header, *rows = (resources.files(__name__) / f"{name}.csv").read_text("ascii").splitlines()
    columns = np.loadtxt(rows, delimiter=",", ndmin=2).T.copy()
    return dict(zip(header.split(","), columns, strict=True))
