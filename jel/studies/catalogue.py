"""The processes, models, methods and calibrations that a config can name."""

import copy
import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import jax
import numpy as np

from jel.backend.compilation.tracing import in_edition
from jel.backend.compilation.tracing import is_users as runs_users_code
from jel.backend.settings import Settings
from jel.calibration.chi_square import Bartlett, ChiSquare, F
from jel.calibration.limit_laws import Conservative, LimitLaw, Normal
from jel.calibration.resampling import Bootstrap, SignFlip, Subsampling
from jel.calibration.time_series import BlockBootstrap, SieveBootstrap, WienerPaths
from jel.data.sample import Sample
from jel.inference.models.glm import FAMILIES, GLM
from jel.likelihoods.adjusted import AdjustedEL, BalancedEL
from jel.likelihoods.block import AdjustedBlockEL, BlockEL
from jel.likelihoods.growing import ExpansiveBlockEL, ProgressiveBlockEL
from jel.likelihoods.penalized import MahalanobisEL, PenalizedEL
from jel.likelihoods.plain import EL
from jel.likelihoods.split import SplitEL
from jel.studies.cells.rivals import HAC, HC3, Hotelling, Sandwich
from jel.studies.config_files import matched, with_known_keys

_MOST_SHOWN = 6  # entries of an array


def _family(family: str, link: str | None = None) -> GLM:
    return GLM(family, FAMILIES[family][0] if link is None else link)


def _by_name(*factories: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return {factory.__name__: factory for factory in factories}


CATALOGUE: dict[str, dict[str, Callable[..., Any]]] = {
    "process": {},  # those of `jel.simulate`: see `add_names`
    "likelihood": _by_name(
        *(EL, AdjustedEL, BalancedEL, MahalanobisEL, PenalizedEL, SplitEL),
        *(Hotelling, Sandwich, HC3, HAC),
        *(BlockEL, AdjustedBlockEL, ProgressiveBlockEL, ExpansiveBlockEL),
    ),
    "calibration": _by_name(
        *(ChiSquare, F, Bartlett, Bootstrap, SignFlip, Subsampling, Normal, LimitLaw),
        *(Conservative, BlockBootstrap, SieveBootstrap, WienerPaths),
    )
    | {"default": lambda: None},
    "model": {family: functools.partial(_family, family) for family in FAMILIES},
    "rival": _by_name(Hotelling, Sandwich, HC3, HAC),
}
REGRESSIONS = *FAMILIES, "InstrumentalVariables"
# How many arguments come before the settings, in a function that is the thing itself.
_LEADING = {"process": 3, "model": 2, "rival": 2}
Own = Mapping[str, Callable[..., Any]]
_LIST_VALUED = ("ar", "ma", "garch", "direction")


def add_names(kind: str, module: ModuleType) -> None:
    """Let a config name all that a public module exports. Importing jel does so, from above."""
    CATALOGUE[kind] = {name: getattr(module, name) for name in module.__all__} | CATALOGUE[kind]


class CensoredTimes:
    """How a study reads and analyses censored times. The applied layer fills these in."""

    read: ClassVar[Callable[..., Sample]]
    fit_cell: ClassVar[type]
    wald_cell: ClassVar[type]


@dataclass(frozen=True)
class Choice:
    """One process, model, method or calibration, with one value for each of its settings.

    Attributes:
        is_function: Whether `factory` is the user's moment function or rival, and makes nothing.
        is_users: Whether it is not in the catalogue, and so can be edited.
        given: The object that the config holds, if it holds one. `settings` then only describe it.
        edition: For a user's own, a mark of the reading of the config, so that it is traced anew.
    """

    name: str
    factory: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]
    is_function: bool = False
    is_users: bool = False
    given: Settings | None = dataclasses.field(default=None, compare=False)
    edition: str | None = None
    _given_id: int | None = None  # two objects may be described alike

    def made(self) -> Any:
        """The chosen likelihood, calibration or model."""
        made = self.factory(**dict(self.settings)) if self.given is None else self.given
        return in_edition(made, self.edition)

    def arrays(self) -> list[Any]:
        """The arrays in the given object's fields, which its description only outlines."""
        return [leaf for leaf in jax.tree.leaves(self.given) if np.ndim(leaf)]

    def bound(self) -> Callable[..., Any]:
        """The chosen function, with its settings bound as keyword arguments."""
        return _bound(self)

    def all_settings(self, kind: str) -> dict[str, Any]:
        """Every setting of this kind of choice by name, those left at their defaults included."""
        parameters = inspect.signature(self.factory).parameters
        defaults = {name: parameters[name].default for name in known_settings(self.factory, kind)}
        known = {name: x for name, x in defaults.items() if x is not inspect.Parameter.empty}
        return known | dict(self.settings)

    def __str__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.settings)
        return f"{self.name}({shown})" if shown else self.name


@functools.lru_cache(maxsize=256)  # so that `jit` knows it again
def _bound(choice: Choice) -> Callable[..., Any]:
    return functools.partial(choice.factory, **dict(choice.settings))


@dataclass(frozen=True)
class Family:
    """A `Choice` whose settings may each have several values."""

    name: str
    factory: Callable[..., Any]
    options: dict[str, list[Any]]
    is_function: bool = False
    given: Settings | None = None

    @property
    def size(self) -> int:
        """The number of choices."""
        return math.prod(map(len, self.options.values()))

    def choices(self, edition: str) -> Iterator[Choice]:
        """Each choice. Those that are the user's own get this edition."""
        is_users = not any(self.factory in table.values() for table in CATALOGUE.values())
        is_users = is_users or runs_users_code(self.given)
        for values in itertools.product(*self.options.values()):
            settings = tuple(zip(self.options, values, strict=True))
            yield Choice(
                *(self.name, self.factory, settings, self.is_function, is_users),
                given=self.given,
                edition=edition if is_users else None,
                _given_id=id(self.given) if is_users and self.given is not None else None,
            )


def as_list(value: Any, key: str) -> list[Any]:
    """The values that a key takes across a grid."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values:
        raise ValueError(f"{key} is an empty list, so the grid would have no cells")
    return values


def read_family(entry: Any, kind: str, own: Own) -> Family:
    """The `Family` for a config's entry: a name, a table with a `name`, a function or an object.

    A name is jel's, or else one of the user's `own`.
    """
    if isinstance(entry, Settings) and kind != "process":
        return _from_object(entry)
    table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    key = next((key for key in table if str(key).casefold() == "name"), None)
    if key is None:
        raise ValueError(f'a {kind} table needs a name, as in {{ name = "..." }}; got {entry!r}')
    factory = table.pop(key)
    if callable(factory):
        name = getattr(factory, "__name__", type(factory).__name__)
    elif isinstance(factory, str) and factory in own and factory not in CATALOGUE[kind]:
        name, factory = factory, own[factory]
    else:
        known = {**own, **CATALOGUE[kind]}
        name = matched(factory, known, kind)
        factory = known[name]
    table = with_known_keys(table, known_settings(factory, kind), f"setting of {name}")
    fold, is_function = factory in CATALOGUE[kind].values(), _is_function(factory, kind)
    if is_function and not fold:
        # Under a new identity it is traced anew, with today's value of any variable that it reads.
        factory = functools.partial(factory)
    options = {key: _options(key, table[key], fold) for key in sorted(table)}
    return Family(name, factory, options, is_function and kind != "process")


def _is_function(factory: Callable[..., Any], kind: str) -> bool:
    is_factory = inspect.isclass(factory) or factory in CATALOGUE[kind].values()
    return kind == "process" or (kind in _LEADING and not is_factory)


def known_settings(factory: Callable[..., Any], kind: str) -> list[str]:
    """The names of the arguments that a config may give to this factory."""
    parameters = list(inspect.signature(factory).parameters)
    if _is_function(factory, kind):
        return parameters[_LEADING[kind] :]
    return [name for name in parameters if name != "chunk_size"]


def _options(key: str, value: Any, built_in: bool) -> list[Any]:
    values = [] if built_in and key in _LIST_VALUED and value == [] else as_list(value, key)
    if built_in and key in _LIST_VALUED and not any(isinstance(v, list | tuple) for v in values):
        values = [values]
    return [_hashable(key, value, built_in) for value in values]


def _hashable(key: str, value: Any, fold: bool) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_hashable(key, item, fold) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, int | float | str | None):
        raise ValueError(f"{key} must be a number, a word, or true or false; got {value!r}")
    return value.casefold().strip() if fold and isinstance(value, str) else value


def _from_object(entry: Settings) -> Family:
    options = {name: [value] for name, value in described_fields(entry).items()}
    return Family(type(entry).__name__, type(entry), options, given=with_tuples_for_lists(entry))


class _Words(str):
    """A description, which a label shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def described_fields(settings: Settings) -> dict[str, Any]:
    """Each field that is not at its default, as a plain value or in words, in order of name.

    `chunk_size` is left out, since it changes no result.
    """
    if not dataclasses.is_dataclass(settings):
        names = [name for name in vars(settings) if not name.startswith("_")]
    else:
        fields = [field for field in dataclasses.fields(settings) if field.init]
        names = [field.name for field in fields if not _is_at_its_default(settings, field)]
    return {x: _described(getattr(settings, x)) for x in sorted(names) if x != "chunk_size"}


def _is_at_its_default(settings: Settings, field: dataclasses.Field[Any]) -> bool:
    default = field.default
    if not field.repr and field.default_factory is not dataclasses.MISSING:
        default = field.default_factory()
    value = getattr(settings, field.name)
    return default is not dataclasses.MISSING and _described(value) == _described(default)


def _described(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_described, value))
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return value.item() if value.ndim == 0 else _array_in_words(value)
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, Choice):
        return _Words(value)
    if isinstance(value, Settings):
        shown = ", ".join(f"{name}={each!r}" for name, each in described_fields(value).items())
        return _Words(f"{type(value).__name__}({shown})")
    return _Words(getattr(value, "__name__", type(value).__name__))


def _array_in_words(array: Any) -> _Words:
    if array.ndim == 1 and array.size <= _MOST_SHOWN and np.dtype(array.dtype).kind in "biuf":
        return _Words(f"[{', '.join(f'{entry:.4g}' for entry in array.tolist())}]")
    return _Words(f"array of shape {array.shape}")


def with_tuples_for_lists(settings: Settings) -> Settings:
    """A copy whose fields `jit` can hash."""

    def hashable(value: Any) -> Any:
        return tuple(map(hashable, value)) if type(value) in (list, tuple) else value

    duplicate = copy.copy(settings)
    vars(duplicate).update({name: hashable(value) for name, value in vars(settings).items()})
    return duplicate
