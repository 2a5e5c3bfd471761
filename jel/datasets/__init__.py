"""Small public-domain data sets, as statsmodels distributes them.

| name | contents | source |
|---|---|---|
| nile | yearly flow at Aswan, 1871-1970 | Cobb (1978), Biometrika 65 |
| elnino | monthly Pacific temperatures, a row a year, 1950-2010 | NOAA, ERSST.V3B, Nino 1+2 |
| growth | US quarterly growth, 1959-2009: 400 times the log difference | FRED, St. Louis Fed |
| stackloss | 21 days of an ammonia plant | Brownlee (1965) |
| anes | every sixth voter of a 1996 survey extract | American National Election Studies |
"""

from importlib import resources

import numpy as np

__all__ = ["load"]

_NAMES = ("anes", "elnino", "growth", "nile", "stackloss")


def load(name: str) -> dict[str, np.ndarray]:
    """A data set as a mapping from column names to arrays, which jel and pandas both accept.

    >>> list(jel.datasets.load("growth"))
    ['realgdp', 'realcons', 'realinv']
    """
    if name not in _NAMES:
        raise ValueError(f"there is no data set {name!r}; choose from {', '.join(_NAMES)}")
    header, *rows = (resources.files(__name__) / f"{name}.csv").read_text("ascii").splitlines()
    columns = np.loadtxt(rows, delimiter=",", ndmin=2).T.copy()
    return dict(zip(header.split(","), columns, strict=True))
