"""Try a model on a few real rows, in ways that cannot harm it."""

import contextlib
import dataclasses
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._data.packing import Matrices, as_numbers, narrowed
from jaxpale._data.prepared import Prepared
from jaxpale._data.sources import sorted_for_good
from jaxpale._engine.devices import devices_of, host_device, is_accelerator, on_device, to_host
from jaxpale._models.adapted import Function
from jaxpale._models.compiled import CompiledModel, JaxModel
from jaxpale._models.guards import ONE_AT_A_TIME
from jaxpale._models.host import read_on_host
from jaxpale._models.program import matmul_precision

T = TypeVar("T")
PROBE_ROWS = 16
# A key gives other draws in 64 bits, a callback has declared its dtypes, and bits mean otherwise.
OTHERWISE_IN_64_BITS = ("random_bits", "pure_callback", "io_callback", "bitcast_convert_type")
MOST_ROWS = 480
OF_ARITHMETIC = 0.05  # of the predictions' spread: what products in TF32 may change
SAMPLE = 1_024  # values of a column, among which edges are looked for


class Probe(NamedTuple):
    rows: np.ndarray  # from all over the table, and then those with gaps and extremes
    spread: int  # how many of them are from all over the table

    @classmethod
    def of(cls, data: Prepared, batch_size: int | None) -> "Probe":
        count, original = size(data, batch_size), data.original
        rows = np.linspace(0, data.layout.rows - 1, count).astype(int)
        if original is None:
            return cls(rows, count)
        gaps = [np.flatnonzero(column.absent) for column in original.columns if column.absent.any()]
        ends = sorted(
            (_extremes(floats) for floats in original.floats if floats is not None), reverse=True
        )
        unusual = [lacking[0] for lacking in gaps] + [row for _, both in ends for row in both]
        unusual += [row for lacking in gaps for row in lacking[:: -(-len(lacking) // PROBE_ROWS)]]
        unusual = list(dict.fromkeys(unusual))
        most = min(count + len(unusual), batch_size or MOST_ROWS, MOST_ROWS)
        most = unlike_the_columns(most, data)
        rows = np.r_[rows, unusual][: max(most, count)].astype(int)
        return cls(rows if original.stand_in is None else original.stand_in[rows], count)

    def matrices(self, data: Prepared) -> Matrices:
        assert data.x is not None
        if not any(map(is_accelerator, devices_of(data.x))):
            return tuple(to_host(matrix)[self.rows] for matrix in data.x)
        with jax.transfer_guard_host_to_device("allow"):
            return tuple(map(to_host, _take_rows(data.x, self.rows.astype(np.int32))))


@jax.jit
def _take_rows(x: Matrices, rows: jax.Array) -> Matrices:
    return tuple(matrix[rows] for matrix in x)


def size(data: Prepared, batch_size: int | None) -> int:
    return unlike_the_columns(min(PROBE_ROWS, batch_size or PROBE_ROWS), data)


def unlike_the_columns(rows: int, data: Prepared) -> int:
    """With as many rows as columns, a model of one row would seem to return the right shape."""
    return rows - max(rows // 16, 1) if 1 < rows == len(data.layout.variables.of_column) else rows


def _extremes(values: np.ndarray) -> tuple[float, list[int]]:
    """A column's largest magnitude, and the rows of its least and greatest values."""
    values = np.ascontiguousarray(values)
    rows = [int(values.argmin()), int(values.argmax())]
    if np.isnan(values[rows[0]]):
        filled = np.where(np.isnan(values), 0, values)
        rows = [int(filled.argmin()), int(filled.argmax())]
    return float(np.nan_to_num(np.abs(values[rows].astype(float)).max())), rows


def unchanging(call: Callable[[], T]) -> T:
    """Call for real, but as if traced: an nnx module then refuses to update its own state."""
    if "flax.nnx" not in sys.modules:
        return call()
    outcome: Future[T] = Future()

    def settle() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:  # through `vmap`, it would seem to have come from JAX
            outcome.set_exception(error)

    jax.vmap(settle, axis_size=1)()
    return outcome.result()


def why_not_traceable(function: Function, table: Any) -> Exception | None:
    """What goes wrong when the function gets a tracer, or None if nothing does.

    Under `make_jaxpr` every operation is recorded, and a library that is not meant for that may
    keep a tracer as its weights. Under `vmap` only what derives from the rows is a tracer.
    """
    batched = on_device(jax.tree.map(lambda array: array[None], table), host_device())
    try:
        with jax.transfer_guard("allow"):
            jax.vmap(lambda table: function(table) is None)(batched)
    except NotImplementedError:  # for want of a batching rule, which tracing does not need
        return None
    except Exception as error:
        return error
    return None


def agree(first: np.ndarray, second: np.ndarray, share: float = 1e-3, eps: float = 0) -> bool:
    """Whether two sets of predictions differ by a share of their spread at most, and rounding."""
    finite = np.isfinite(first)
    if first.shape != second.shape or (finite != np.isfinite(second)).any():
        return False
    first, second = (np.where(finite, values, 0).astype(float) for values in (first, second))
    away = np.abs(first - np.sort(first, axis=0)[len(first) // 2])
    usual = np.sort(away, axis=0)[3 * len(first) // 4]  # so that an extreme row hides nothing
    spread = np.where(usual > 0, usual, away.max(0))
    spread = np.where(spread > 0, spread, 1e-3 * np.abs(first).max(0))
    # An output that hardly varies, as a rare class's probability, is measured by the others.
    spread = np.maximum(spread, 1e-3 * np.minimum(spread.max(), np.abs(first).max(0)))
    return bool((np.abs(first - second) <= share * (spread + away) + eps * np.abs(first)).all())


def in_64_bits(
    data: Prepared, probe: Probe, compiled: CompiledModel, sample: np.ndarray
) -> np.ndarray | None:
    """The predictions for the user's own numbers, if rounding those to 32 bits changes them."""
    original, model = data.original, compiled.model
    if not narrowed_columns(data) or original is None:
        return None
    exact = as_numbers(original.source, original.floats, probe.rows, np.dtype(float))
    held = model.packing.unpack(probe.matrices(data))
    # A quick test that compiles nothing: round the other way.
    other = model.packing.pack(jax.tree.map(_rounded_the_other_way, exact, held))
    large = any(map(_is_large, jax.tree.leaves(exact)))
    if not large and agree(sample, compiled.on(other)):
        return None
    precise = None
    if not compiled.program.has(OTHERWISE_IN_64_BITS):
        with contextlib.suppress(Exception):  # it may insist on 32 bits, in any way
            precise = _predict_widened(model, exact, len(probe.rows))
            if not agree(precise, sample) and _is_its_arithmetic(model, exact, precise, sample):
                return None
    if precise is None:  # so the quick test must do
        precise = compiled.on(other)
    return None if agree(precise, sample) else precise


def _is_its_arithmetic(
    model: JaxModel, exact: Any, precise: np.ndarray, sample: np.ndarray
) -> bool:
    """Whether the model's own rounding explains the difference, and not that of the table.

    An integer that overflows changes predictions by far more than rounding does.
    """
    if any((abs(part) >= 2**24).any() for part in jax.tree.leaves(exact)):
        return False
    rounded = jax.tree.map(lambda part: narrowed(part).astype(part.dtype), exact)
    is_near = agree(precise, sample, OF_ARITHMETIC, 4 * float(np.finfo(np.float32).eps))
    return is_near and agree(precise, _predict_widened(model, rounded, len(sample)))


def _predict_widened(model: JaxModel, table: Any, rows: int) -> np.ndarray:
    def call() -> Any:
        return model.function(jax.tree.map(jnp.asarray, table))

    with (
        ONE_AT_A_TIME,  # as the filters of warnings are those of the whole process
        jax.enable_x64(True),
        matmul_precision(model.precision),
        jax.transfer_guard("allow"),
        warnings.catch_warnings(action="ignore"),  # of a call that the user did not make
    ):
        try:
            returned = unchanging(call)
        except jax.errors.JaxRuntimeError:
            # JAX 0.10 keeps the 32-bit form of a NumPy constant that a jitted function holds, and
            # then feeds it to code compiled for 64 bits.
            with jax.disable_jit():
                returned = unchanging(call)
        return read_on_host(model.readout, returned, rows)


def _is_large(exact: np.ndarray) -> bool:
    """Whether a product of integers could overflow, or rounding either way lose the last digit."""
    return bool((abs(exact) >= (2**10 if exact.dtype.kind in "iu" else 2**24)).any())


def _rounded_the_other_way(exact: np.ndarray, held: np.ndarray) -> np.ndarray:
    if held.dtype != np.float32:
        return held
    towards = np.where(exact > held, np.inf, np.where(exact < held, -np.inf, held))
    return np.nextafter(held, towards.astype(np.float32))


def coarsest(dtypes: Iterable[Any]) -> np.dtype:
    floats = (np.dtype(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
    return max(floats, key=lambda dtype: float(jnp.finfo(dtype).eps))


def grid_of(sample: np.ndarray) -> list[Any]:
    """The half precision that predictions were rounded to, if any, whatever dtype they came in.

    Shares of 64 trees fit it too, but their steps do not get finer towards 0.
    """
    values = np.unique(np.abs(sample[np.isfinite(sample)]))
    for dtype in jnp.bfloat16, jnp.float16:
        with np.errstate(over="ignore"):
            if len(values) < 8 or (values.astype(dtype) != values).any():
                continue
        widest_step = np.ldexp(float(jnp.finfo(dtype).eps), np.frexp(values[-1])[1] - 1)
        if (values % widest_step).any():
            return [dtype] if (values % 1).any() else []
    return []


def goes_by_key_order(
    data: Prepared, rows: Probe, compiled: CompiledModel, sample: np.ndarray
) -> bool:
    """Whether the model predicts otherwise once `jit` has sorted the keys of its dicts."""
    if all(list(keys) == sorted(keys) for keys in data.layout.key_orders):  # type: ignore[type-var]
        return False
    model = compiled.model
    other = dataclasses.replace(model, function=lambda x: model.function(sorted_for_good(x)))
    try:
        twin = compiled.like(other)
    except Exception:  # then it cannot have been trained so
        return False
    if twin.program == compiled.program:
        return False
    return not agree(sample, twin.on(rows.matrices(data)))


def narrowed_columns(data: Prepared) -> dict[int, np.dtype]:
    """The columns that JAX holds in fewer bits than they came in, with the dtype that it uses."""
    packing = data.layout.packing
    if data.original is None or packing is None:
        return {}
    held = [packing.kinds[matrix] for matrix in packing.matrix_of_column]
    return {
        column: dtype
        for column, (values, dtype) in enumerate(zip(data.original.floats, held, strict=True))
        if values is not None and dtype.itemsize == 4 and not np.can_cast(values.dtype, dtype)
    }


def merged_columns(data: Prepared, held_as: np.dtype | None = None) -> tuple[Hashable, ...]:
    """The columns, explained or not, in which a dtype or else JAX loses levels or many edges."""
    merged, variables, held = [], data.layout.variables, narrowed_columns(data)
    if held_as is not None and data.original is not None:
        # The whole numbers of arrays are not cast.
        kinds = "biuf" if data.layout.library else "f"
        floats = enumerate(data.original.floats)
        held = {
            c: held_as for c, values in floats if values is not None and values.dtype.kind in kinds
        }
    for column, dtype in held.items():
        assert data.original is not None
        values = np.asarray(data.original.floats[column])
        is_levels = data.original.columns[variables.of_column[column]].categorical
        values = np.sort(values if is_levels else values[:: -(-len(values) // SAMPLE)])
        values = values[np.isfinite(values)]
        edges = np.unique(values if is_levels else values[:: max(len(values) // 32, 1)])
        with np.errstate(over="ignore"):
            if not is_levels and len(edges):  # sin(15°) and sin(165°) differ by rounding alone
                gaps = np.diff(edges.astype(float), prepend=-np.inf)
                edges = edges[gaps >= 1e-13 * np.ptp(edges.astype(float))]
            rounded = np.unique(edges.astype(dtype))
        if np.isinf(rounded).any() or len(rounded) < len(edges) * (1 if is_levels else 0.75):
            merged.append(variables.column_names[column])
    return tuple(merged)
