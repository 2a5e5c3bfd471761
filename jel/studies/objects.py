"""Describing an object in a config, for the labels of its cells and for the folder."""

import copy
import dataclasses
from typing import Any

import jax
import numpy as np

from jel.backend.settings import Settings

_MOST_SHOWN = 6  # entries of an array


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
