"""What decides a cell's results, so that a folder can tell which of them it already holds.

That is its settings and, for the parts that the user wrote, what they compute.
"""

import collections
import contextlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from jel.backend.compilation.programs import lasting_parts
from jel.calibration.base import one_draw
from jel.likelihoods.base import Likelihood, every_use
from jel.studies.catalogue import Choice, described_fields
from jel.studies.cells.base import Cell, LikelihoodCell
from jel.studies.cells.moment_tests import moments_of
from jel.studies.cells.own_rivals import OwnRivalCell
from jel.studies.simulated import Simulated
from jel.studies.storage.fingerprints import Fingerprint, SampledValues

Identity = dict[str, Any]
_SAMPLED = "process's code", "model's code", "rival's code", "arrays", "null's code"


def portable(value: Any) -> Any:
    """The value as JSON can hold it: with lists for tuples, and text for infinity."""
    if isinstance(value, dict):
        return {key: portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [portable(item) for item in value]
    return str(value) if value in (math.inf, -math.inf) else value


def identities(cells: list[Cell]) -> list[Identity]:
    """The settings that decide each cell's results. Its label and number of runs are left out.

    A user's function is there as `SampledValues`, which `as_stored` replaces.
    """
    own = dict.fromkeys(cell.generator for cell in cells if cell.generator.process.is_users)
    samples = {generator: generator.sampled_values() for generator in own}
    found = []
    for cell in cells:
        identity = {
            "process": _table(cell.generator.process),
            "n": cell.generator.n,
            "p": cell.generator.p,
            "shift": cell.shift,
            "shifted_share": cell.shifted_share,
            "likelihood": _table(cell.likelihood),
            "calibration": _table(cell.calibration),
        }
        if estimand := cell.estimand:
            identity |= vars(estimand) | {"model": _table(estimand.model), "of": str(estimand.of)}
        if cell.generator in samples:
            identity["process's code"] = samples[cell.generator]
        found.append(portable(identity) | sampled_values_of(cell))
    return found


def fingerprints_in(wanted: list[Identity]) -> dict[str, Fingerprint]:
    """The fingerprint of each of their `SampledValues`, by its digest."""
    values = (value for identity in wanted for value in identity.values())
    return {each.digest: each.fingerprint for each in values if isinstance(each, SampledValues)}


def as_stored(
    wanted: list[Identity], known: Sequence[Identity] = (), fingerprints: Mapping[str, Any] = {}
) -> list[Identity]:
    """The identities with a digest in place of any `SampledValues`.

    If a known cell has the same settings, and values that differ only by rounding, it gives the
    digests. `fingerprints` are the known cells', by digest, as far as they were kept.
    """

    def is_like(values: SampledValues, digest: Any) -> bool:
        if digest in fingerprints:
            return values.fingerprint.is_like(Fingerprint(*fingerprints[digest]))
        return values.might_have(digest)

    by_settings = collections.defaultdict(list)
    for identity in known:
        by_settings[_key_of_settings(identity)].append(identity)
    found = []
    for identity in wanted:
        samples = {name: each for name, each in identity.items() if isinstance(each, SampledValues)}
        own = identity | {name: values.digest for name, values in samples.items()}
        others = by_settings[_key_of_settings(own)] if samples else []
        if key_of(own) not in map(key_of, others):
            alike = (x for x in others if all(is_like(samples[k], x[k]) for k in samples))
            own = next(alike, own)
        found.append(own)
    return found


def _key_of_settings(identity: Identity) -> str:
    return key_of({name: name in _SAMPLED or value for name, value in identity.items()})


def _table(choice: Choice) -> dict[str, Any]:
    return {"name": choice.name, **dict(choice.settings)}


def identities_in_format_1(manifest: Mapping[str, Any]) -> list[Identity]:
    """The cells' identities from a format 1 manifest's config, in the order of its axes."""
    digests, generators, found = iter(manifest["process_digests"]), {}, []
    # Whether a process is the user's own is recorded only by its having a digest.
    built_in = {"independent", "wiener", "autoregressive", "arma", "garch", "regression"}
    built_in |= {"non_ergodic", "long_range", "short_range"}
    names = (
        "process",
        "n",
        "p",
        "shift",
        "local_shift",
        "shifted_share",
        "likelihood",
        "calibration",
    )
    for grid in manifest["config"]["grid"]:
        families = {name: grid[name] for name in ("process", "likelihood", "calibration")}
        axes = grid | {name: list(_expanded(tables)) for name, tables in families.items()}
        for values in itertools.product(*(axes[name] for name in names)):
            identity = dict(zip(names, values, strict=True))
            identity["shift"] += identity.pop("local_shift") / math.sqrt(identity["n"])
            found.append((identity, id(grid)))
    is_own = [identity["process"]["name"] not in built_in for identity, _ in found]
    if not any(is_own):
        is_own = [bool(manifest["process_digests"])] * len(found)
    owned = list(itertools.compress(found, is_own))
    # A process that several grids share was fingerprinted once in each.
    for identity, grid_id in owned:
        generator = grid_id, key_of({name: identity[name] for name in ("process", "n", "p")})
        if generator not in generators:
            generators[generator] = next(digests, None)
        identity["process's code"] = generators[generator]
    return [identity for identity, _ in found]


def _expanded(tables: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for table in tables:
        options = {name: [value] if name == "name" else value for name, value in table.items()}
        for values in itertools.product(*options.values()):
            yield dict(zip(options, values, strict=True))


def key_of(identity: Identity) -> str:
    """A text key that is the same for equal identities, however a number is written."""
    return json.dumps(json.loads(json.dumps(identity), parse_int=float), sort_keys=True)


def differences(old: Identity, new: Identity) -> dict[str, str]:
    """For each setting that differs, its two values in words."""
    found: dict[str, str] = {}
    for name in old | new:
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            is_alike = before["name"] == after["name"]
            found |= (
                differences(before, after)
                if is_alike
                else {name: f"{before['name']}, not {after['name']}"}
            )
        elif before != after:
            found[name] = f"{before}, not {after}"
    return found


def sampled_values_of(cell: Cell) -> dict[str, SampledValues]:
    """Values of any model, function of the parameters, rival or array that the user gave."""
    found, estimand = {}, cell.estimand
    if isinstance(cell, OwnRivalCell):
        found["rival's code"] = SampledValues(cell.results_on_pilots())
    elif estimand and (estimand.model.is_function or isinstance(estimand.of, Choice)):
        found["model's code"] = estimand.sampled_values(cell.generator)
    if cell.shares_a_null and cell.calibration.is_users:
        found["null's code"] = cast(Simulated, cell.methods()[1]).sampled_values(*cell.shape)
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
