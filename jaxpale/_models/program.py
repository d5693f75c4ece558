"""A function as it would run now, split into a reusable program and its weights.

JAX caches by a function's identity, so a closure keeps its old weights after they are rebound.
We trace anew on every call instead, and let equal traces share their compiled code. The program
holds no weights, so the compiler's cache does not keep old ones alive.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpale._engine.ops import Array

Operand = int | core.Literal  # the number of a value, or a constant

# Algorithms that round their float32 operands. TF32 has the digits of float16.
ONE_PASS_PRODUCTS = dict.fromkeys(("BF16_BF16_F32", "BF16_BF16_BF16"), jnp.bfloat16)
ONE_PASS_PRODUCTS |= dict.fromkeys(("F16_F16_F32", "F16_F16_F16", "TF32_TF32_F32"), jnp.float16)
MAY_MIX_ROWS = "random_bits", "rng_", "threefry", "cum", "sort", "rev"


class Equation(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    context: Any
    inputs: tuple[Operand, ...]
    outputs: tuple[int, ...]


class Program:
    """Equations over numbered values. Two programs are equal if they compute the same values."""

    def __init__(self, recorded: "_Recorder", result: Operand, precision: str | None) -> None:
        self.steps, self.types, self.result = recorded.steps, recorded.types, result
        self.inputs, self.weight_slots, self.refs = recorded.inputs, recorded.slots, recorded.refs
        self.precision = precision
        steps = [
            (step.primitive, step.context, _describe(step.inputs), _describe_params(step))
            for step in self.steps
        ]
        slots = tuple(self.weight_slots), tuple(self.types)
        self._key = tuple(steps), slots, _describe(result), precision
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self._key != other._key:
            return False
        self._key = other._key  # every model call compares them again, and this makes it quick
        return True

    @property
    def result_type(self) -> Any:
        return self._type(self.result)

    def __call__(self, weights: Sequence[Array], batch: Sequence[Array]) -> jax.Array:
        if self.precision is None or not self.has(("custom_vjp_call",)):
            return self._run(weights, batch)

        # A custom backward pass is traced later, outside the context that set the precision.
        def forward(*arrays: Any) -> tuple[jax.Array, Any]:
            with matmul_precision(self.precision):
                return jax.vjp(self._run, *arrays)

        def backward(pull_back: Any, cotangent: jax.Array) -> Any:
            with matmul_precision(self.precision):
                return pull_back(cotangent)

        precise = jax.custom_vjp(lambda *arrays: self._run(*arrays))
        precise.defvjp(forward, backward)
        return precise(weights, batch)

    def _run(self, weights: Sequence[Array], batch: Sequence[Array]) -> jax.Array:
        values: dict[int, Any] = dict(zip(self.inputs, batch, strict=True))
        for slot, weight in zip(self.weight_slots, weights, strict=True):
            values[slot] = jax.new_ref(weight) if slot in self.refs else weight

        def read(operand: Operand) -> Any:
            return values[operand] if isinstance(operand, int) else operand.val

        for step in self.steps:
            wide = any(_is_wide(self._type(value)) for value in (*step.inputs, *step.outputs))
            with step.context.manager, jax.enable_x64(True) if wide else contextlib.nullcontext():
                params = step.primitive.get_bind_params(step.params)
                results = step.primitive.bind(*map(read, step.inputs), **params)
            results = results if step.primitive.multiple_results else [results]
            values.update(zip(step.outputs, results, strict=True))
        return jnp.asarray(read(self.result))

    def _type(self, operand: Operand) -> Any:
        return self.types[operand] if isinstance(operand, int) else operand.aval

    def has(self, primitives: tuple[str, ...]) -> bool:
        names = (e.primitive.name for step in self.steps for e in (step, *_inner_equations(step)))
        return any(name.startswith(primitives) for name in names)

    @property
    def places_arrays(self) -> bool:
        """Whether it says on which devices its arrays are."""
        return self.has(("sharding_constraint", "shard_map")) or any(
            equation.primitive.name == "jit" and not _is_plain_jit(equation)
            for equation in self._of_rows()
        )

    def _of_rows(self) -> Iterator[Any]:
        """The equations that depend on the batch, and all those inside them."""
        reached = set(self.inputs)
        for step in self.steps:
            if any(isinstance(value, int) and value in reached for value in step.inputs):
                reached.update(step.outputs)
                yield from (step, *_inner_equations(step))

    def _operands(self, equation: Any) -> list[Any]:
        if isinstance(equation, Equation):
            return [self._type(operand) for operand in equation.inputs]
        return [var.aval for var in equation.invars]

    def _results(self, equation: Any) -> list[Any]:
        if isinstance(equation, Equation):
            return [self.types[slot] for slot in equation.outputs]
        return [var.aval for var in equation.outvars]

    def arrays_of_rows(self, rows: int) -> Iterator[Any]:
        """The types of the batch and of what it computes for its rows, on whichever axis."""
        computed = (aval for equation in self._of_rows() for aval in self._results(equation))
        for aval in (*(self.types[slot] for slot in self.inputs), *computed):
            if any(size and size % rows == 0 for size in getattr(aval, "shape", ())):
                yield aval

    def may_mix_rows(self, rows: int) -> bool:
        """Whether it draws random numbers, or goes along an axis that may be the batch's."""

        def axes_of_rows(avals: Iterable[Any]) -> int:
            shapes = (getattr(aval, "shape", ()) for aval in avals)
            return max((sum(size % rows == 0 for size in shape) for shape in shapes), default=0)

        return self.has(MAY_MIX_ROWS) or any(
            axes_of_rows(self._operands(equation)) > axes_of_rows(self._results(equation))
            for equation in self._of_rows()
        )

    def dtypes_of_rows(self) -> Iterator[Any]:
        """The dtypes that it computes in from the batch."""
        for equation in self._of_rows():
            yield from (getattr(aval, "dtype", bool) for aval in self._results(equation))
            algorithm = getattr(equation.params.get("precision"), "name", "")
            yield ONE_PASS_PRODUCTS.get(algorithm, bool)


def matmul_precision(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()


def trace(
    function: Callable[[Any], Array], batch: Sequence[jax.ShapeDtypeStruct], precision: str | None
) -> tuple[Program, list[Array]]:
    with matmul_precision(precision):
        traced = jax.make_jaxpr(lambda batch: function(batch))(batch)
    recorder = _Recorder()
    recorder.inputs = [recorder.number(var.aval) for var in _opened(traced).invars]
    (result,) = recorder.inline(traced, recorder.inputs)
    return Program(recorder, result, precision), recorder.weights


class _Recorder:
    """Flattens a jaxpr and the jitted functions that it calls, and lifts their constants out."""

    def __init__(self) -> None:
        self.steps: list[Equation] = []
        self.types: list[Any] = []
        self.inputs: list[int] = []
        self.slots: list[int] = []
        self.weights: list[Array] = []
        self.refs: set[int] = set()

    def number(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def weight(self, value: Any, aval: Any) -> Operand:
        if _is_wide(aval):  # as an argument it would be cut to 32 bits
            # A copy, since JAX 0.10 takes the user's array for 64-bit while `value` lives.
            return core.Literal(np.array(value) if isinstance(value, np.ndarray) else value, aval)
        slot = self.number(aval)
        if isinstance(aval, jax.ref.AbstractRef):  # the program gets a copy, and may write to that
            self.refs.add(slot)
            value = value[...]
        self.slots.append(slot)
        self.weights.append(
            value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype)
        )
        return slot

    def inline(self, closed: Any, arguments: Sequence[Operand]) -> list[Operand]:
        jaxpr = _opened(closed)
        known: dict[Any, Operand] = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[var] = self.weight(value, var.aval)

        def read(atom: Any) -> Operand:
            return atom if isinstance(atom, core.Literal) else known[atom]

        for eqn in jaxpr.eqns:
            inputs = [read(atom) for atom in eqn.invars]
            if _is_plain_jit(eqn):
                outputs = self.inline(eqn.params["jaxpr"], inputs)
            else:
                # XLA is much faster at a power whose exponent it knows.
                inputs = inputs if eqn.primitive.name == "pow" else list(map(self._lifted, inputs))
                numbers = tuple(self.number(var.aval) for var in eqn.outvars)
                self.steps.append(
                    Equation(eqn.primitive, eqn.params, eqn.ctx, tuple(inputs), numbers)
                )
                outputs = list(numbers)
            known.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _lifted(self, operand: Operand) -> Operand:
        """A scalar weight is traced as a literal, and a new value would compile anew."""
        if isinstance(operand, int) or not jnp.issubdtype(operand.aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            return operand
        return self.weight(operand.val, operand.aval)


def _opened(jaxpr: Any) -> Any:
    """Newer JAX has one class for jaxprs with and without their constants."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr) or type(value).__name__ == "ClosedJaxpr"


def _is_wide(aval: Any) -> bool:
    """Whether a value has 64 bits although JAX's 64-bit mode is off."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def _is_plain_jit(eqn: Any) -> bool:
    if eqn.primitive.name != "jit":
        return False
    shardings = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _inner_equations(step: Any) -> Iterator[Any]:
    for value in step.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if _is_jaxpr(part):
                for eqn in _opened(part).eqns:
                    yield eqn
                    yield from _inner_equations(eqn)


def _describe_params(step: Any) -> Hashable:
    # Derivative rules are new objects at each trace, and do not change forward values.
    custom = step.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call"))
    return _describe(step.params["call_jaxpr"] if custom else sorted(step.params.items()))


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(items: Any) -> Hashable:
        return tuple(
            _describe(item)
            if isinstance(item, core.Literal)
            else (item.aval, numbers.setdefault(item, len(numbers)))
            for item in items
        )

    inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    steps = tuple(
        (eqn.primitive, eqn.ctx, atoms(eqn.invars), atoms(eqn.outvars), _describe_params(eqn))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, atoms(jaxpr.outvars)


def _describe(value: Any) -> Hashable:
    if _is_jaxpr(value):
        return _describe_jaxpr(_opened(value)), _describe(list(getattr(value, "consts", ())))
    if isinstance(value, core.Literal):
        return value.aval, _describe(np.asarray(value.val))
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

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
