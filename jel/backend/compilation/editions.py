"""Users' own classes, whose methods may read a variable that has since changed.

`jit` knows a likelihood, calibration or model by its class and fields, and would go on running the
program that it first traced. So jel gives it a copy that also holds an *edition*: a mark that
changes whenever the object would compute something else. Users never see those copies.
"""

import copy
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jel.backend.compilation.programs import fingerprint, without_constants
from jel.backend.jax_state import is_jax_usable
from jel.backend.settings import Settings

S = TypeVar("S")
_EDITION = "_jel_edition"
_TRACED_HERE = uuid.uuid4().hex  # another process, which a pickle may go to, traces otherwise


def edition_of(settings: Any) -> str | None:
    """The object's edition, if it has one."""
    return getattr(settings, _EDITION, None)


def new_edition() -> str:
    """An edition that nothing has had, so that all is traced anew."""
    return uuid.uuid4().hex


def in_edition(settings: S, edition: str | None) -> S:
    """The object with this edition, or with none. One of jel's own stays as it is."""
    if not is_users(settings) or edition_of(settings) == edition:
        return settings
    marked = copy.copy(settings)
    vars(marked).pop(_EDITION, None)
    vars(marked).update({} if edition is None else {_EDITION: edition})
    return marked


def up_to_date(settings: S, use: Callable[..., Any], *arguments: Any) -> S:
    """The object, with the edition of what `use(settings, *arguments)` computes now.

    One that has an edition keeps it. The arguments need only have their shapes and types.
    """
    if not is_users(settings) or edition_of(settings) or not is_jax_usable():
        return settings
    try:
        traced = jax.make_jaxpr(lambda *inputs: use(*inputs))(settings, *arguments)
    except Exception:  # the real call will raise it, if it matters
        return in_edition(settings, new_edition())
    if any(isinstance(each, jax.core.Tracer) for each in traced.consts):
        return in_edition(settings, new_edition())
    digest = fingerprint(without_constants(traced), traced.consts)
    return in_edition(settings, _TRACED_HERE + digest)


def has_changed(settings: S, updated: Callable[[S], S]) -> bool:
    """Whether the object is known to compute something else than when `updated` marked it."""
    if not (edition := edition_of(settings) or "").startswith(_TRACED_HERE):
        return False
    bare = in_edition(settings, None)
    now = edition_of(updated(bare))
    # One that makes a new callback whenever it is traced never has the same edition twice.
    return now != edition and now == edition_of(updated(bare))


def is_users(settings: Any) -> bool:
    """Whether the object is a likelihood, calibration or model of a class that is not jel's."""
    return isinstance(settings, Settings) and not type(settings).__module__.startswith("jel.")
