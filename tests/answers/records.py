"""Turning what a call returns, warns of or raises into JSON, and comparing two such records."""

import dataclasses
import warnings
from collections.abc import Mapping

import jax
import numpy as np

from tests.answers.calls import GROUPS

ROUNDING = 1e-9  # relative to the largest entry of an array


def record_of_group(group):
    """The record of each call in a group, by name."""
    jax.config.update("jax_enable_x64", True)
    return {name: record_of(call) for name, call in GROUPS[group]()}


def record_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record = dict(parts_of(call(), "result"))
        except (TypeError, ValueError) as error:
            record = {"error": f"{type(error).__name__}: {error}"}
    return record | {"warnings": "\n".join(str(each.message) for each in caught)}


def parts_of(value, path):
    """Each text in the value, and each array as a list of floats, with the path to it."""
    if dataclasses.is_dataclass(value):
        if hasattr(value, "_repr_html_"):
            yield f"{path} printed", repr(value) + value._repr_html_()
        names = [field.name for field in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in names if not name.startswith("_")}
    elif isinstance(value, list | tuple | range):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from parts_of(item, f"{path}.{name}")
    elif isinstance(value, str | None):
        yield path, str(value)
    else:
        yield path, np.asarray(value, float).ravel().tolist()


def differences(old, new):
    """A line for each part in which two records differ by more than rounding."""
    for path in old | new:
        before, after = old.get(path), new.get(path)
        if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
            size = np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max(initial=1)
            is_alike = np.allclose(before, after, rtol=0, atol=ROUNDING * size, equal_nan=True)
        else:
            is_alike = before == after
        if not is_alike:
            yield f"{path} was {str(before)[:300]}, and is {str(after)[:300]}"
