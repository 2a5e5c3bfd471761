"""The Cressie-Read family, as functions of a row's tilt `t = multiplier'g`.

With the power c, write `z = 1 - c t`. The dual maximises `V = sum(w * gain(t))`, where the gain's
slope is the row's *mass* `z^(1/c)` and its curvature is minus the *stiffness* `z^(1/c - 1)`. At the
maximum the masses balance the rows, and the probabilities are proportional to `w * mass`.

| c    | name       | mass      |
|------|------------|-----------|
| -1   | likelihood | 1/(1 + t) |
| -1/2 | Hellinger  | z^-2      |
| 0    | tilting    | exp(-t)   |
| 1    | Euclidean  | 1 - t     |

For other positive powers a row has no mass where z is negative. Solvers hand on `1 + t`, which they
call the denominators after the likelihood's case. A row that is left out has an infinite one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import divide, vecdot

_NO_MASS = -1e4  # a logarithm whose exponential is zero


class Roots(NamedTuple):
    """The square root of each row's stiffness, and its mass over that. Squares could overflow."""

    root: Values
    lead: Values

    @property
    def mass(self) -> Values:
        """The slope of the gain."""
        return self.root * self.lead


@dataclass(frozen=True)
class Divergence:
    """A member of the family. ETEL has tilting's probabilities and the likelihood's statistic."""

    power: float = -1.0
    is_etel: bool = False

    @property
    def is_likelihood(self) -> bool:
        """Whether the divergence is EL's own."""
        return self.power == -1

    @property
    def needs_hull(self) -> bool:
        """Whether the divergence has no negative probabilities."""
        return self.power != 1

    @property
    def allows_faces(self) -> bool:
        """Whether the divergence is finite when some probabilities are zero."""
        return self.power > -1 and not self.is_etel

    def z(self, denominators: Values) -> Values:
        """Each row's `z = 1 - c t`, from its `1 + t`."""
        return denominators if self.is_likelihood else 1 - self.power * (denominators - 1)

    def roots(self, denominators: Values) -> Roots:
        """Each row's `Roots`, from its `1 + t`. Both are zero for a row that has no mass."""
        xp, c = namespace(denominators), self.power
        if self.is_likelihood:
            return Roots(divide(1.0, denominators), 1.0)
        if c == 1:
            return Roots(xp.ones_like(denominators), 2 - denominators)
        limit = _largest_log_root(denominators)
        if c == 0:
            root = xp.exp(xp.minimum((1 - denominators) / 2, limit))
            return Roots(root, root)
        log_mass, has_mass = self._log_mass(denominators - 1)
        halves = (xp.minimum(share * log_mass / 2, limit) for share in (1 - c, 1 + c))
        return Roots(*(xp.where(has_mass, xp.exp(half), 0) for half in halves))

    def is_capped(self, denominators: Values) -> Values:
        """Marks the rows whose mass is too large for `roots`, which then gives less."""
        root, lead = self.roots(denominators)
        larger = lead if self.power > 0 else root
        return (larger > np.exp(_largest_log_root(denominators)).item() / 2) & (self.power != 1)

    def gain(self, tilt: Values) -> Values:
        """Each row's term in the dual, for any but the likelihood."""
        xp, c = namespace(tilt), self.power
        if c == 1:
            return tilt - tilt**2 / 2
        log_mass, has_mass = self._log_mass(tilt)
        limit = float(np.log(np.finfo(tilt.dtype).max)) / 2
        return -xp.where(has_mass, xp.expm1(xp.minimum((1 + c) * log_mass, limit)), -1) / (1 + c)

    def log_masses(self, tilt: Values) -> Values:
        """The log of each row's mass. Where it has none, or too much, a finite stand-in."""
        log_mass, has_mass = self._log_mass(tilt)
        return namespace(tilt).where(has_mass, log_mass, _NO_MASS if self.power > 0 else 0)

    def primal_terms(self, log_ratios: Values) -> Values:
        """Each row's term in the divergence, from the log of its probability over its share.

        The statistic is twice their weighted sum. A multiple of `ratio - 1`, whose sum is zero, is
        added to each so that none is negative and no digits cancel between rows.
        """
        xp, c = namespace(log_ratios), -1 if self.is_etel else self.power

        excess = xp.expm1(log_ratios)
        if c < -0.5:  # the two forms are equal, and each keeps its digits where the other cannot
            return (box_cox(log_ratios, c + 1) - excess) / c
        return (xp.exp(log_ratios) * box_cox(log_ratios, c) - excess) / (c + 1)

    def _log_mass(self, tilt: Values) -> tuple[Values, Values]:
        xp, c = namespace(tilt), self.power
        has_mass = (tilt < np.inf) & (c * tilt < 1) if c else tilt < np.inf
        tilt = xp.where(has_mass, tilt, 0)
        return xp.log1p(-c * tilt) / c if c else -tilt, has_mass

    def log_mean_mass(self, value: Values, weights: Values, denominators: Values) -> Values:
        """The log of the mean mass, which at the maximum V is `1 - (c + 1) V / sum(w)`."""
        xp, total = namespace(value, weights), weights.sum(axis=-1)
        loss = (self.power + 1) * value / total
        # Far from the rows' mean that difference has no digits, but a sum of its terms has.
        is_far = loss > 0.5
        summed = vecdot(weights, self.roots(denominators).lead ** 2) / total
        near, far = xp.where(is_far, 0, loss), xp.where(is_far, summed, 1)
        return xp.where(is_far, xp.log(far), xp.log1p(-near))

    def half_statistic(self, log_mean_mass: Values, total: Values) -> Values:
        """Half the primal divergence, for any but the likelihood. For ETEL, that of tilting."""
        xp, c = namespace(log_mean_mass), self.power
        if c == 0:
            return -total * log_mean_mass
        return total * xp.expm1(-c * log_mean_mass) / (c * (c + 1))


def box_cox(logs: Values, power: float) -> Values:
    """`(x^power - 1) / power`, from the logs of x. For the power 0 that is the logs themselves."""
    return namespace(logs).expm1(power * logs) / power if power else logs


def _largest_log_root(like: Values) -> float:
    """A row of weight zero may have any tilt, and must not overflow."""
    return float(np.log(np.finfo(like.dtype).max)) / 4


LIKELIHOOD = Divergence()
