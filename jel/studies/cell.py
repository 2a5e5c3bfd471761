"""One cell of a study: a kind of data and a way to analyse it."""

import contextlib
import functools
import inspect
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jel.applied.survival.pairs_bootstrap import require_for_censoring
from jel.applied.survival.solution import require_plain_likelihood
from jel.backend.compilation.effort import Effort, compiled
from jel.backend.compilation.programs import lasting_parts
from jel.backend.keys import as_key, splits_alike
from jel.calibration.base import Calibration, is_chi_square, one_draw
from jel.calibration.chi_square import ChiSquare, F
from jel.inference.diagnostics import guards
from jel.inference.fitting.method import refuse_estimates
from jel.likelihoods.base import Likelihood, every_use
from jel.likelihoods.dual_likelihood import fails_on_hard_data
from jel.studies.catalogue import Choice
from jel.studies.estimand import Subject
from jel.studies.generator import Source
from jel.studies.objects import described_fields
from jel.studies.outcomes.fits import as_ends
from jel.studies.outcomes.tests import moments_of
from jel.studies.processes.high_dimensional import regression
from jel.studies.rivals import Rival, Sandwich
from jel.studies.storage.fingerprints import Fingerprint, Probe


@dataclass(frozen=True)
class Cell:
    """One cell of a study: a kind of data, a way to analyse it, and a number of runs.

    Attributes:
        shift: Added to the first `shifted_share` of the columns of the moments or, with a subject,
            to the value that is tested. It includes the part that `local_shift` gives.
        likelihood: The likelihood, or the rival method that takes its place.
        kernel_runs: The runs of all the study's cells that would compile the same kernel.
        padded_rows: If given, its data are padded to this many rows, to share that kernel.
    """

    label: str
    source: Source
    shift: float
    shifted_share: float
    likelihood: Choice
    calibration: Choice
    runs: int
    subject: Subject | None = None
    local_shift: float = 0.0
    kernel_runs: int = 0
    padded_rows: int | None = None

    def __str__(self) -> str:
        shift = f", shift={self.shift:.4g}" if self.shift else ""
        subject = f", {self.subject}" if self.subject else ""
        return f"{self.source}{subject}{shift}: {self.likelihood} with {self.calibration}"

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the moments or, for the user's own rival, about the shape of the data."""
        if self.subject is not None and not self.likelihood.is_function:
            return self.subject.fitting(self.source).shape
        leaves = jax.tree.leaves(self.source.shapes())
        if self.source.is_raw:
            return self.source.n, -(-sum(leaf.size for leaf in leaves) // self.source.n)
        return leaves[0].shape

    def methods(self) -> tuple[Any, Calibration | None]:
        """The likelihood or rival, and its calibration; or an error that says why they cannot run.

        The user's own rival is a function. A rival of a fit has no calibration.
        """
        n, q = self.shape
        if self.likelihood.is_function:
            return self._own_rival(), None
        method, calibration = self.likelihood.made(), self.calibration.made()
        if self._is_regression and self.shift:
            raise ValueError("the regression process takes its own delta in place of a shift")
        if isinstance(method, Rival):
            return method, self._for_a_rival(method, calibration)
        guards.require_likelihood(method)
        guards.require_calibration(calibration)
        with jax.enable_x64(True):
            guards.require_enough_rows(method, n, q, is_fit=self.subject is not None)
            calibration = guards.chosen_calibration(calibration, method, n, q)
            if self.subject is not None:
                self._require_for_a_fit(self.subject, method, calibration)
            calibration.check(method, n, q)
            guards.require_room(method, n, q)
        return method, calibration

    def draw_count(self) -> int:
        """How many values the calibration simulates in each run."""
        method, calibration = self.methods()
        if calibration is None or isinstance(method, Rival):
            return 0
        return calibration.draw_count(method, *self.shape)

    def may_omit_safeguards(self) -> bool:
        """Whether every failure is sure to show in the outcome. A user's code might hide one."""
        if self._has_users_method:
            return False
        method = self.methods()[0]
        if isinstance(method, Rival) or (
            self.subject and self.subject.fitting(self.source).censored
        ):
            return False
        return fails_on_hard_data(method, *self.shape)

    def runs_in_numpy(self) -> bool:
        """Whether its kernel also takes NumPy arrays."""
        if self.subject is not None or self._has_users_method:
            return False
        method, calibration = self.methods()
        if isinstance(method, Rival) or calibration is None:
            return False
        return method.runs_in_numpy and calibration.runs_in_numpy and splits_alike(0)

    def may_be_padded(self) -> bool:
        """Whether it is a fit that gives the same with more rows of weight zero."""
        subject = self.subject
        if subject is None or subject.model.is_users or not self.may_omit_safeguards():
            return False
        method, calibration = self.methods()
        if not is_chi_square(calibration) or method.time_series:
            return False
        lengths = {leaf.shape[0] for leaf in jax.tree.leaves(self.source.shapes())}
        return lengths == {self.shape[0]}

    def probes(self) -> dict[str, Probe]:
        """Values of any model, function of the parameters, rival or array that the user gave."""
        found, subject = {}, self.subject
        if self.likelihood.is_function:
            rival = compiled(_called, Effort.LEAST)
            own = Partial(self._own_rival())
            pvalues = [rival(own, self.source.pilot(k), as_key(k)) for k in range(2)]
            found["rival's code"] = Probe(np.ravel(pvalues))
        elif subject and (subject.model.is_function or isinstance(subject.of, Choice)):
            found["model's code"] = subject.probe(self.source)
        choices = [self.likelihood, self.calibration, *([subject.model] if subject else [])]
        if arrays := [array for choice in choices for array in choice.arrays()]:
            found["arrays"] = Probe(*arrays)
        return found

    def programs(self) -> dict[str, Fingerprint]:
        """Fingerprints of all that the user's own functions and classes compute.

        Unlike `probes`, they hold only for one version of JAX and of jel.
        """
        traced = self.own_programs()
        if self.source.process.is_users:
            traced = {"process": self.source.program()} | traced
        found = {f"{name}'s code": Fingerprint.of(lasting_parts(x)) for name, x in traced.items()}
        if self.likelihood.is_function:
            return found
        if self._has_users_method:
            found["method's attributes"] = Fingerprint.of([self._attributes()])
        if self.subject and self.subject.model.is_users and not self.subject.model.is_function:
            found["model's setup"] = self.subject.fingerprint_of_setup(self.source)
        return found

    def _attributes(self) -> str:
        """What the likelihood and the calibration say of themselves, which no trace shows."""
        method, calibration = self.methods()
        stated: list[Any] = [type(calibration).__name__, calibration and calibration.in_fits]
        if isinstance(method, Likelihood):
            stated += [method.traits(*self.shape), method.affine_invariant, self.draw_count()]
        return repr(stated)

    def unadapted(self) -> list[str]:
        """The classes whose own `adapted_to` would change them, though no study calls it."""
        if self.likelihood.is_function or not self._has_users_method:
            return []
        (likelihood, calibration), found = self.methods(), []
        for method, leading in (likelihood, ()), (calibration, (likelihood,)):
            adapt = getattr(method, "adapted_to", None)
            if method is None or adapt is None or adapt.__module__.startswith("jel."):
                continue
            with contextlib.suppress(Exception):  # it may refuse the pilot, and yet the runs work
                adapted = adapt(*leading, self._pilot_moments())
                if described_fields(adapted) == described_fields(method):
                    continue
            found.append(type(method).__name__)
        return found

    def _pilot_moments(self) -> np.ndarray:
        data = self.source.pilot(0)
        if self.subject is None:
            return np.asarray(moments_of(data, np.zeros(1)))
        fitting = self.subject.fitting(self.source)
        if fitting.censored:  # which have no moments
            return np.asarray(data[0]).reshape(-1, 1)
        return np.asarray(fitting.moments(data, fitting.init))

    def own_programs(self) -> dict[str, Any]:
        """The traced program of each part of the analysis that the user wrote."""
        data, key, found = self.source.shapes(), as_key(0), {}
        if self.likelihood.is_function:
            found["rival"] = jax.make_jaxpr(lambda *given: self._own_rival()(*given))(data, key)
        elif self.subject and (self.subject.model.is_users or isinstance(self.subject.of, Choice)):
            found["model"] = self.subject.program(self.source)
        if self.calibration.is_users or (self.likelihood.is_users and "rival" not in found):
            found |= _programs_of(*self.methods(), self.shape, self.calibration.is_users)
        return found

    @property
    def _has_users_method(self) -> bool:
        return self.likelihood.is_users or self.likelihood.is_function or self.calibration.is_users

    @property
    def _is_regression(self) -> bool:
        return self.source.process.factory is regression

    @functools.cached_property
    def rival_gives_ends(self) -> bool:
        """Whether the user's own rival takes a level after the key, and returns an interval."""
        if not self.likelihood.is_function:
            return False
        rival = self.likelihood.bound()
        third = list(inspect.signature(rival).parameters.values())[2:3]
        if not third or third[0].kind not in (
            third[0].POSITIONAL_ONLY,
            third[0].POSITIONAL_OR_KEYWORD,
        ):
            return False
        # One with a default may be a setting of a rival that returns a p-value.
        return third[0].default is third[0].empty or self._size_from(rival) == 2

    def _own_rival(self) -> Any:
        """The user's rival as a function of the data and a key. An interval is at one level."""
        if self.shift and (self.subject or isinstance(self.source.shapes(), tuple)):
            raise ValueError("your own rival can be shifted only if the data are one array")
        rival = self.likelihood.bound()
        if self.rival_gives_ends:
            rival = functools.partial(_at_one_level, rival)
        if (size := self._size_from(rival)) != 1 + self.rival_gives_ends:
            raise ValueError(
                "a rival must return one p-value or, if it takes (data, key, level), the two ends "
                f"of an interval; got {size} numbers"
            )
        return rival

    def _size_from(self, rival: Any) -> int:
        try:
            with jax.enable_x64(True):
                shapes = self.source.shapes()
                return jax.eval_shape(lambda x: as_ends(rival(x, as_key(0))), shapes).size
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "a rival is compiled, so it must be written in jax.numpy, or call other code "
                "through jax.pure_callback"
            ) from error

    def _for_a_rival(self, rival: Rival, calibration: Calibration | None) -> Calibration | None:
        name, (n, q) = type(rival).__name__, self.shape
        if rival.needs_model != (self.subject is not None):
            raise ValueError(
                f"{name} is for a fit, so the grid needs a model"
                if rival.needs_model
                else f"{name} tests given moments. With a model, use Sandwich or HC3"
            )
        if q >= n:
            raise ValueError(f"{name} needs more rows ({n}) than moments ({q})")
        if self.subject is None:
            allowed = [ChiSquare()] if self._is_regression else [F(), ChiSquare()]
            if calibration not in (None, *allowed):
                raise ValueError(f"{name} is calibrated by {' or '.join(map(repr, allowed))}")
            return calibration or allowed[0]
        if calibration is not None:
            raise ValueError(f"{name} has its own critical value: list it under rival")
        censored = self.subject.fitting(self.source).censored
        if censored and (censored.means_of is None or not isinstance(rival, Sandwich)):
            raise ValueError(
                "censored times have only Sandwich as a rival, and quantiles have none"
            )
        return None

    def _require_for_a_fit(
        self, subject: Subject, likelihood: Likelihood, calibration: Calibration
    ) -> None:
        (n, q), censored = self.shape, subject.fitting(self.source).censored
        if not (likelihood.chi_square and likelihood.traits(n, q).allows_estimates):
            refuse_estimates(likelihood)
        if q > 1 and not calibration.allows_estimates:
            raise ValueError(
                f"{type(calibration).__name__} does not allow for estimated parameters"
            )
        if censored is None:
            return
        require_plain_likelihood(likelihood, n)
        require_for_censoring(calibration)
        if censored.means_of is None and (q > 1 or not is_chi_square(calibration)):
            raise ValueError(
                "a study of a censored quantile is of one sample, with ChiSquare. For the rest, "
                "call jel.fit in a loop"
            )


def _at_one_level(rival: Any, data: Any, key: jax.Array) -> jax.Array:
    return as_ends(rival(data, key, 0.95))


def _called(rival: Partial, data: Any, key: jax.Array) -> jax.Array:
    return rival(data, key)


def _programs_of(
    likelihood: Any, calibration: Any, shape: tuple[int, int], with_the_null: bool
) -> dict[str, Any]:
    g = jax.ShapeDtypeStruct(shape, float)
    found = {"likelihood": jax.make_jaxpr(lambda g: every_use(likelihood, g))(g)}
    if with_the_null:
        found["calibration"] = jax.make_jaxpr(lambda g: one_draw(calibration, likelihood, g))(g)
    return found
