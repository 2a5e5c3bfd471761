"""Small frozen objects that JAX can trace, and the checks on their fields."""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np

_MOST_SHOWN = 4  # entries of a vector


class Settings:
    """Every subclass is a pytree.

    Arrays, nested settings, and numbers in the fields that `continuous` names are leaves: new
    values do not recompile, and they can be differentiated. All other fields are static.
    """

    continuous: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Hashable]:
        leaves, static = [], []
        for name, value in sorted(vars(self).items()):
            is_tree = isinstance(value, np.ndarray | jax.Array | Settings)
            if is_tree or (name in self.continuous and not isinstance(value, str | None)):
                leaves.append((jax.tree_util.GetAttrKey(name), value))
            else:
                static.append((name, value))
        return leaves, (tuple(key.name for key, _ in leaves), tuple(static))

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Iterable[Any]) -> Self:
        # JAX rebuilds trees around placeholders, which the constructor's checks would reject.
        names, static = structure
        settings = object.__new__(cls)
        vars(settings).update(static, **dict(zip(names, leaves, strict=True)))
        return settings

    def check_integer(
        self, name: str, minimum: int, maximum: int = 2**31 - 1, *, optional: bool = False
    ) -> None:
        """Check that a field is a whole number, and store it as a Python integer."""
        value = getattr(self, name)
        if not (value is None and optional):
            vars(self)[name] = whole_number(
                f"{type(self).__name__}: {name}", value, minimum, maximum
            )

    def check_number(self, name: str, *, zero: bool = False, choices: tuple[Any, ...] = ()) -> None:
        """Check that a field is a positive number or one of `choices`; a tracer passes."""
        value = getattr(self, name)
        if isinstance(value, jax.core.Tracer) or (
            isinstance(value, str | None) and value in choices
        ):
            return
        if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
            value = value.item()
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and (value in choices or 0 < value < math.inf or (zero and value == 0))):
            wanted = "a finite number, at least 0" if zero else "a finite positive number"
            others = "".join(f", or {choice!r}" for choice in choices)
            error = ValueError if is_number or (choices and isinstance(value, str)) else TypeError
            raise error(f"{type(self).__name__}: {name} must be {wanted}{others}; got {value!r}")
        vars(self)[name] = float(value)

    def check_choice(self, name: str, choices: Iterable[Any]) -> None:
        value, choices = getattr(self, name), list(choices)
        if not isinstance(value, Hashable) or value not in choices:
            listed = ", ".join(map(repr, choices))
            raise ValueError(
                f"{type(self).__name__}: {name} must be one of {listed}; got {value!r}"
            )


def repr_with_option(settings: Any, option: str) -> str:
    """A dataclass's repr, with this field of `repr=False` too if it is not at its default."""
    shown = [field.name for field in dataclasses.fields(settings) if field.repr]
    value, default = getattr(settings, option), settings.__dataclass_fields__[option].default
    if not (type(value) is type(default) and value == default):
        shown.append(option)
    listed = ", ".join(f"{name}={_in_brief(getattr(settings, name))}" for name in shown)
    return f"{type(settings).__qualname__}({listed})"


def _in_brief(value: Any) -> str:
    if not (isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == "f"):
        return repr(value)
    more = ", ..." if len(value) > _MOST_SHOWN else ""
    return f"[{', '.join(f'{entry:.4g}' for entry in value[:_MOST_SHOWN])}{more}]"


@functools.lru_cache(maxsize=1024)
def is_replaced(cls: type, method: str, since: str | None = None) -> bool:
    """Whether `cls` has a `method` in place of one that it inherited.

    With `since`, whether that was done in a later class than the last to define that name.
    """
    definers = [
        place
        for place, owner in enumerate(cls.__mro__)
        if method in vars(owner) and not getattr(vars(owner)[method], "__isabstractmethod__", False)
    ]
    if len(definers) < 2:
        return False
    return not any(since in vars(owner) for owner in cls.__mro__[: definers[0] + 1])


def drop_stale_shortcuts(
    cls: type, base: type, methods: Iterable[str], shortcuts: Iterable[str]
) -> None:
    """If `cls` replaces any of these inherited methods, reset the shortcuts that rest on them.

    They would bypass the new definition. One that is stated with it, or after it, stays.
    """
    for method, name in itertools.product(methods, shortcuts):
        if is_replaced(cls, method, since=name):
            setattr(cls, name, vars(base)[name])


def whole_number(name: str, value: Any, minimum: int, maximum: int = 2**31 - 1) -> int:
    """`value` as a Python integer, or an error that names it."""
    if isinstance(value, float) and value.is_integer():  # as in 1e4
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    if int(value) > maximum:
        raise ValueError(f"{name} is {value:,}, past the limit of {maximum:,}")
    return int(value)
