"""The parts of a cell that the user wrote: what they compute, so that an edit is noticed."""

import contextlib
from typing import Any

import jax
import numpy as np

from jel.backend.compilation.programs import lasting_parts
from jel.calibration.base import one_draw
from jel.likelihoods.base import Likelihood, every_use
from jel.studies.catalogue import Choice, described_fields
from jel.studies.cells.base import Cell, LikelihoodCell
from jel.studies.cells.own_rivals import OwnRivalCell
from jel.studies.cells.tests import moments_of
from jel.studies.storage.fingerprints import Fingerprint, SampledValues


def sampled_values_of(cell: Cell) -> dict[str, SampledValues]:
    """Values of any model, function of the parameters, rival or array that the user gave."""
    found, estimand = {}, cell.estimand
    if isinstance(cell, OwnRivalCell):
        found["rival's code"] = SampledValues(cell.results_on_pilots())
    elif estimand and (estimand.model.is_function or isinstance(estimand.of, Choice)):
        found["model's code"] = estimand.sampled_values(cell.generator)
    choices = [cell.likelihood, cell.calibration, *([estimand.model] if estimand else [])]
    if arrays := [array for choice in choices for array in choice.arrays()]:
        found["arrays"] = SampledValues(*arrays)
    return found


def fingerprints_of(cell: Cell) -> dict[str, Fingerprint]:
    """Fingerprints of all that the user's own functions and classes compute.

    Unlike `sampled_values_of`, they hold only for one version of JAX and of jel.
    """
    traced = traced_analysis(cell)
    if cell.generator.process.is_users:
        traced = {"process": cell.generator.program()} | traced
    found = {f"{name}'s code": Fingerprint.of(lasting_parts(x)) for name, x in traced.items()}
    if isinstance(cell, OwnRivalCell):
        return found
    if cell.has_users_method:
        found["method's attributes"] = Fingerprint.of([_stated_attributes(cell)])
    if cell.estimand and cell.estimand.model.is_users and not cell.estimand.model.is_function:
        found["model's setup"] = cell.estimand.fingerprint_of_setup(cell.generator)
    return found


def _stated_attributes(cell: Cell) -> str:
    """What the likelihood and the calibration say of themselves, which no trace shows."""
    method, calibration = cell.methods()
    stated: list[Any] = [type(calibration).__name__, calibration and calibration.in_fits]
    if isinstance(method, Likelihood):
        stated += [method.traits(*cell.shape), method.affine_invariant, cell.draw_count()]
    return repr(stated)


def traced_analysis(cell: Cell) -> dict[str, Any]:
    """The traced program of each part of the analysis that the user wrote."""
    if isinstance(cell, OwnRivalCell):
        return {"rival": cell.program()}
    found = {}
    if cell.estimand and (cell.estimand.model.is_users or isinstance(cell.estimand.of, Choice)):
        found["model"] = cell.estimand.program(cell.generator)
    if cell.has_users_method:
        (method, calibration), g = cell.methods(), jax.ShapeDtypeStruct(cell.shape, float)
        found["likelihood"] = jax.make_jaxpr(lambda g: every_use(method, g))(g)
        if calibration is not None and cell.calibration.is_users:
            found["calibration"] = jax.make_jaxpr(lambda g: one_draw(calibration, method, g))(g)
    return found


def unadapted_classes(cell: Cell) -> list[str]:
    """The classes whose own `adapted_to` would change them, though no study calls it."""
    if not (isinstance(cell, LikelihoodCell) and cell.has_users_method):
        return []
    (likelihood, calibration), found = cell.methods(), []
    for method, leading in (likelihood, ()), (calibration, (likelihood,)):
        adapt: Any = method.adapted_to
        if adapt.__module__.startswith("jel."):
            continue
        with contextlib.suppress(Exception):  # it may refuse the pilot, and yet the runs work
            adapted = adapt(*leading, _pilot_moments(cell))
            if described_fields(adapted) == described_fields(method):
                continue
        found.append(type(method).__name__)
    return found


def _pilot_moments(cell: Cell) -> np.ndarray:
    data = cell.generator.pilot(0)
    if cell.estimand is None:
        return np.asarray(moments_of(data, np.zeros(1)))
    if cell.fitting.censored:  # which have no moments
        return np.asarray(data[0]).reshape(-1, 1)
    return np.asarray(cell.fitting.moments(data, cell.fitting.init))
