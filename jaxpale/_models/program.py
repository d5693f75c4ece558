"""A function as it would run now, split into a reusable program and its weights.

JAX caches by a function's identity, so a closure keeps its old weights after they are rebound.
We trace anew on every call instead, and let equal traces share their compiled code.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

PRODUCTS = ("mul", "square", "integer_pow", "dot_general", "reduce_prod")


class Program:
    """A jaxpr with no weights inside. Two are equal if they compute the same forward values."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self._key = _describe_jaxpr(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, weights: list[Any], x: Any) -> Any:
        return jax.core.eval_jaxpr(self.jaxpr, weights, x)[0]

    def arrays(self) -> Iterator[Any]:
        """The shape and dtype of everything that it computes."""
        values = (var.aval for step in self._steps() for var in step.outvars)
        return (value for value in values if hasattr(value, "shape"))

    def multiplies_integers(self) -> bool:
        products = (step for step in self._steps() if step.primitive.name in PRODUCTS)
        return any(jnp.issubdtype(step.outvars[0].aval.dtype, jnp.integer) for step in products)

    def _steps(self) -> Iterator[Any]:
        waiting = [self.jaxpr]
        while waiting:
            jaxpr = waiting.pop()
            waiting.extend(core.subjaxprs(jaxpr))
            yield from jaxpr.eqns


def trace(function: Callable[[Any], Any], x: jax.ShapeDtypeStruct) -> tuple[Program, list[Any]]:
    closed = jax.make_jaxpr(lambda x: function(x))(x)
    jaxpr, weights = closed.jaxpr, list(closed.consts)
    variables = list(jaxpr.constvars)

    def lift(atom: Any) -> Any:
        """A scalar weight is traced as a literal, and a new value would compile anew."""
        aval = atom.aval
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(aval.dtype, jnp.floating)):
            return atom
        variables.append(core.Var(aval))
        weights.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    # XLA is much faster at a power whose exponent it knows.
    equations = [
        step if step.primitive.name == "pow" else step.replace(invars=list(map(lift, step.invars)))
        for step in jaxpr.eqns
    ]
    return Program(jaxpr.replace(constvars=variables, eqns=equations)), weights


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(items: Any) -> Hashable:
        return tuple(
            (item.aval, _describe(np.asarray(item.val)))
            if isinstance(item, core.Literal)
            else (item.aval, numbers.setdefault(item, len(numbers)))
            for item in items
        )

    def parameters(step: Any) -> Any:
        # Derivative rules are new objects at each trace, and do not change forward values.
        custom = step.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call"))
        return step.params["call_jaxpr"] if custom else tuple(sorted(step.params.items()))

    inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    steps = tuple(
        (step.primitive, atoms(step.invars), atoms(step.outvars), _describe(parameters(step)))
        for step in jaxpr.eqns
    )
    return inputs, steps, atoms(jaxpr.outvars)


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr), _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, jax.Array):
        return _Same(value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
