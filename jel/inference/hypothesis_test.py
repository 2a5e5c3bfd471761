"""The result of a test."""

from dataclasses import dataclass

import numpy as np

from jel.backend.messages import warn
from jel.calibration.base import Calibration
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.one_sided import Alternative
from jel.data.inputs import checked_level
from jel.data.table import Summary, counted, prints_as_its_summary, report, shown_pvalue
from jel.inference.diagnostics.advice import cannot_reject, count_failures
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio
from jel.solver.status import Status


@prints_as_its_summary
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HypothesisTest:
    """The result of a test. It prints as its `summary()`.

    Attributes:
        statistic: The test statistic: `+inf` outside the convex hull, and NaN if the solver failed.
            A one-sided test takes its square root, which is negative if the estimate is below the
            tested value.
        pvalue: The p-value, or NaN if the solver failed.
        status: How the solve on the data ended.
        df: Degrees of freedom of the chi-square limit, or None if the limit is another law.
        n: The number of rows used, or of clusters.
        hypothesis: What was tested, in words.
        likelihood: The likelihood used, with any automatic setting, such as a block length, filled
            in.
        calibration: The calibration used, with any automatic setting filled in.
        ratio: The `Ratio` on the data, holding NumPy arrays. None for the tests of a `Fit`.
        warnings: The warnings that were issued.
        null: The distribution that the statistic was compared with.
        ceiling: The value that the statistic can never exceed. Finite only if it is adjusted.
        clustered_rows: The number of rows if there are clusters, and otherwise None.
        alternative: "two-sided", "less" or "greater".

    >>> age = jel.datasets.load("anes")["age"]
    >>> jel.mean_test(age, 45)
    Test that the mean is 45
      likelihood              EL()
      calibration             ChiSquare()
      rows                    158
      statistic               0.745417
      degrees of freedom      1
      critical value at 0.95  3.84146
      p-value                 0.3879
    """

    statistic: float
    pvalue: float
    status: Status
    df: int | None
    n: int
    hypothesis: str
    likelihood: Likelihood | None
    calibration: Calibration
    ratio: Ratio | None
    warnings: tuple[str, ...]
    null: Null
    ceiling: float = np.inf
    clustered_rows: int | None = None
    alternative: Alternative = "two-sided"

    @property
    def null_distribution(self) -> np.ndarray | None:
        """Every replicate of the statistic, NaN if unconverged. None if nothing was simulated."""
        return np.asarray(self.null.statistics) if isinstance(self.null, SimulatedNull) else None

    @property
    def unconverged(self) -> int:
        """How many replicates failed. Each was counted as exceeding the statistic."""
        return count_failures(self.null) if isinstance(self.null, SimulatedNull) else 0

    def critical_value(self, level: float = 0.95) -> float:
        """The critical value at significance `1 - level`. A test for "less" rejects below it."""
        level = checked_level(level)
        warn(
            note
            for note in cannot_reject(self.ceiling, self.null, level)
            if note not in self.warnings
        )
        return float(self.null.critical_value(level))

    def summary(self) -> Summary:
        """The test and its warnings, as text that a notebook shows as a table."""
        facts = [("likelihood", repr(self.likelihood))] if self.likelihood else []
        facts += [("calibration", repr(self.calibration)), counted(self.n, self.clustered_rows)]
        ending = "" if self.status == Status.CONVERGED else f" ({self.status.name})"
        if self.alternative == "two-sided":
            facts.append(("statistic", f"{self.statistic:.6g}{ending}"))
        else:
            facts.append(("alternative", self.alternative))
            facts.append(("signed root", f"{self.statistic:.6g}{ending}"))
        if (replicates := self.null_distribution) is not None:
            counts = f"{np.isinf(replicates).sum()} infinite, {self.unconverged} unconverged"
            facts.append(("replicates", f"{replicates.size} ({counts})"))
        elif self.df is not None:
            facts.append(("degrees of freedom", str(self.df)))
        facts.append(("critical value at 0.95", f"{float(self.null.critical_value(0.95)):.6g}"))
        facts.append(("p-value", shown_pvalue(self.pvalue)))
        return report(f"Test that {self.hypothesis}", facts, self.warnings)
