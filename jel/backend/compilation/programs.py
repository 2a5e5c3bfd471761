"""What a traced program computes, as a fingerprint, and how large its arrays are.

A program's printed text is not enough to know it by. It rounds or leaves out constants, and gives
only the name of a custom derivative rule.
"""

import hashlib
import itertools
import re
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

from jel.backend.executors import is_key
from jel.version import PACKAGE_FOLDER

_ORDERS = 3  # of derivatives: a search takes two, and its own gradient one more
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_FLOAT = re.compile(r"-?\b\d[-+.e\d]*(?=:b?f\d+\[\])")
_CALLS = "jit", "remat2", "custom_jvp_call"
_Part = str | np.ndarray | int

_fingerprints = weakref.WeakKeyDictionary[Any, str]()
_numbers, _unused_numbers = weakref.WeakKeyDictionary[Any, int](), itertools.count()


def without_constants(closed: Any) -> Jaxpr:
    """The program alone. `jit` keeps it, so it must not hold on to arrays or tracers."""
    # Since JAX 0.12 one class is both, and before that the closed one wraps the other.
    return closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr


def with_numbers_as_inputs(program: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The program with its literal floats as inputs, before its constants, and their values.

    Programs that differ only in those numbers are then one. An exponent stays where it is, since
    XLA computes a known power far faster.
    """
    numbers: dict[Var, np.ndarray] = {}

    def as_input(atom: Any) -> Any:
        dtype = atom.aval.dtype if hasattr(atom.aval, "dtype") else bool
        if not (isinstance(atom, Literal) and jnp.issubdtype(dtype, jnp.floating)):
            return atom
        variable = Var(atom.aval)
        numbers[variable] = np.asarray(atom.val, dtype)
        return variable

    equations = [
        each if each.primitive.name == "pow" else each.replace(invars=[*map(as_input, each.invars)])
        for each in program.eqns
    ]
    # Since JAX 0.12 the constants are the first of the inputs, and before that a list apart.
    inputs = [*numbers, *program.constvars, *program.invars]
    return program.replace(constvars=[], invars=inputs, eqns=equations), [*numbers.values()]


def fingerprint(program: Jaxpr, constants: Sequence[Any] = ()) -> str:
    """A digest of all that the program computes, by which this process can recognise it."""
    digest = hashlib.sha256()
    for part in (*map(_as_array, constants), *_parts(_with_calls_named(program), _ORDERS)):
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else str(part).encode())
    return digest.hexdigest()


def lasting_parts(closed: ClosedJaxpr) -> Iterator[str | np.ndarray]:
    """A program's text and its constants, as any process with the same JAX would trace them.

    Its floats are only among the arrays, and not in the text too.
    """
    for part in (*map(_as_array, closed.consts), *_parts(without_constants(closed), _ORDERS)):
        if isinstance(part, np.ndarray):
            yield part
        elif isinstance(part, str):
            yield " ".join(_FLOAT.sub("", _ADDRESS.sub("", part)).split())


def _with_calls_named(program: Jaxpr) -> Jaxpr:
    """The program with a fingerprint in place of each program that it only calls.

    `jit` keeps its programs, so each is read only once. Reading the solver takes 20 ms.
    """

    def named(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in _CALLS or _has_a_users_rule(equation):
            return equation
        inner = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
        if inner not in _fingerprints:
            is_closed = isinstance(inner, ClosedJaxpr)
            parts = (without_constants(inner), inner.consts) if is_closed else (inner,)
            _fingerprints[inner] = fingerprint(*parts)
        return equation.replace(primitive=Primitive(_fingerprints[inner]), params={})

    return program.replace(eqns=list(map(named, program.eqns)))


def largest_array(closed: ClosedJaxpr) -> int:
    """The most entries in any array that the program makes."""
    outputs = (each for _, equation in _equations(closed) for each in equation.outvars)
    return max((getattr(output.aval, "size", 1) for output in outputs), default=1)


def equation_count(closed: ClosedJaxpr) -> int:
    """How many operations the program has, however deeply nested."""
    return sum(1 for _ in _equations(closed))


def callbacks_in(closed: ClosedJaxpr) -> list[JaxprEqn]:
    """The operations that call Python as the program runs, such as `jax.pure_callback`."""
    return [each for _, each in _equations(closed) if "callback" in each.params]


def may_be_batched(closed: ClosedJaxpr) -> bool:
    """Whether `vmap` takes the program. It refuses a callback that has no `vmap_method`."""
    return all(each.params.get("vmap_method") for each in callbacks_in(closed))


def _equations(program: Any) -> Iterator[tuple[Jaxpr, JaxprEqn]]:
    """Every equation, however deeply nested, with the program that it is in."""
    program = without_constants(program) if isinstance(program, ClosedJaxpr) else program
    for equation in program.eqns:
        yield program, equation
        for inner in _parameters(equation):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from _equations(inner)


def _parameters(equation: JaxprEqn) -> list[Any]:
    return jax.tree.leaves(list(equation.params.values()))


def _parts(program: Jaxpr, orders: int) -> Iterator[_Part]:
    """The program's text, its constants, and a number for what has no other name."""
    yield str(program)
    yield from (_as_array(atom.val) for atom in program.outvars if isinstance(atom, Literal))
    for owner, equation in _equations(program):
        atoms = list(equation.invars)
        for value in _parameters(equation):
            atoms += getattr(value, "outvars", [])
            if isinstance(value, ClosedJaxpr):
                yield from map(_as_array, value.consts)
            elif isinstance(value, np.ndarray):
                yield _as_array(value)
            elif hasattr(value, "callback_func"):
                yield _number_of(value.callback_func)
        yield from (_as_array(atom.val) for atom in atoms if isinstance(atom, Literal))
        if orders and _has_a_users_rule(equation):
            yield from _parts_of_the_rule(owner, equation, orders - 1)


def _number_of(function: Any) -> int:
    """A number for the function, which unlike its `id` no later one can have."""
    try:
        return _numbers.setdefault(function, next(_unused_numbers))
    except TypeError:  # a function that is written in C, and so lives on
        return id(function)


def _has_a_users_rule(equation: JaxprEqn) -> bool:
    """Whether it is a call with a custom derivative. jel's own never change, and are long."""
    if not equation.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
        return False
    origin = without_constants(equation.params["call_jaxpr"]).debug_info.func_src_info
    return PACKAGE_FOLDER not in origin


def _parts_of_the_rule(owner: Jaxpr, equation: JaxprEqn, orders: int) -> Iterator[_Part]:
    """The `_parts` of one equation's derivative."""
    inputs: list[Any] = [*dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal))]
    alone = owner.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    varied = [k for k, x in enumerate(inputs) if jnp.issubdtype(x.aval.dtype, jnp.inexact)]

    def derivative(values: list[Any], places: list[int]) -> Any:
        def call(*chosen: Any) -> Any:
            arguments = dict(enumerate(values)) | dict(zip(places, chosen, strict=True))
            outputs = jax.core.eval_jaxpr(alone, [], *arguments.values())
            return [each for each in outputs if jnp.issubdtype(each.dtype, jnp.inexact)]

        chosen = tuple(values[k] for k in places)
        if equation.primitive.name.startswith("custom_jvp"):
            return jax.jvp(call, chosen, chosen)[1]
        outputs, pull_back = jax.vjp(call, *chosen)
        return pull_back(outputs)

    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs]
    # A rule may have no derivative in some input. A search that needs that one fails by itself.
    for places in (varied, *([k] for k in varied)):
        try:
            traced = jax.make_jaxpr(lambda values, k=places: derivative(values, k))(shapes)
        except Exception:
            continue
        yield from map(_as_array, traced.consts)
        yield from _parts(without_constants(traced), orders)
        if places is varied:
            return


def _as_array(value: Any) -> np.ndarray | int:
    if isinstance(value, jax.core.Tracer):
        return id(value)
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)
