"""Set a model up on the host or in JAX, with the engine that goes with it."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._data.packing import as_numbers
from jaxpale._data.prepared import Prepared, with_arrays
from jaxpale._data.sources import ArraySource
from jaxpale._engine import devices, engine_for
from jaxpale._engine.blas import as_the_user_has_it
from jaxpale._engine.jax_engine import JaxEngine
from jaxpale._engine.mesh import AnyMesh, data_parallel, explicit_mesh
from jaxpale._engine.numpy_engine import NumpyEngine
from jaxpale._models import advice, probes, rowwise
from jaxpale._models.adapted import Adapted, Function
from jaxpale._models.compiled import CompiledModel, JaxModel, as_floats
from jaxpale._models.estimators import coded_columns
from jaxpale._models.host import HostFunction, HostPredictor, read_on_host
from jaxpale._models.meaning import Meaning
from jaxpale._models.probes import Probe
from jaxpale._models.program import matmul_precision, trace
from jaxpale._models.readout import Readout
from jaxpale._models.traced import TracedModel

CHUNK = 240  # rows, for a model that is compiled on its own: XLA keeps so few on one core


class Setting(NamedTuple):
    """The checked options that both backends share."""

    readout: Readout
    batch_size: int | None
    precision: str | None
    mesh: AnyMesh | None
    traced: bool


class Facts(NamedTuple):
    """What a first look at the model showed."""

    backend: str
    outputs: tuple[Hashable, ...]
    link: str | None
    dtype: np.dtype  # of the results
    coarsest: np.dtype  # the least precise float dtype that the model was seen to use
    sample: np.ndarray | None = None  # predictions for a few rows; None if traced
    meaning: Meaning = Meaning()  # of its outputs before the link
    width: int = 1  # how many it gives
    picked: tuple[int, ...] | None = None  # those that are kept, unless all are
    coded: tuple[int, ...] = ()  # the variables that the model is known to read as levels

    @property
    def traced(self) -> bool:
        return self.sample is None


@dataclasses.dataclass(frozen=True)
class Connection:
    data: Prepared  # with its arrays where the engine wants them
    model: HostPredictor | TracedModel
    engine: NumpyEngine | JaxEngine
    facts: Facts


def _host_batch_size(data: Prepared) -> int:
    return min(max(2**22 // len(data.layout.variables.of_column), 256), 2**16)


class HostCall(NamedTuple):
    """A model's first call on real rows."""

    callee: HostFunction
    probe: Probe
    matrix: np.ndarray  # all that it returned
    sample: np.ndarray  # after the link
    dtype: np.dtype
    through_jax: bool


def call_on_host(adapted: Adapted, data: Prepared, setting: Setting, rows: Probe) -> HostCall:
    assert data.original is not None
    source, plain = data.original.source, adapted.on_host or adapted.function
    if not adapted.takes_frames:
        if data.layout.text:
            raise advice.text_error(data)
        source = ArraySource(as_numbers(source, data.original.floats, slice(None), np.dtype(float)))

    def function(table: Any) -> Any:
        with matmul_precision(setting.precision), jax.transfer_guard("allow"), as_the_user_has_it():
            return plain(table)

    returned = function(source.rebuild(rows.rows, {}))
    readout = setting.readout.settled(returned, len(rows.rows))
    callee = HostFunction(function, readout, source, data.original.stand_in)
    matrix = np.array(readout.matrix(returned, len(rows.rows)))
    dtype = matrix.dtype if jnp.issubdtype(matrix.dtype, jnp.floating) else np.dtype(float)
    through_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
    sample = read_on_host(readout, returned, len(rows.rows))
    return HostCall(callee, rows, matrix, sample, dtype, through_jax)


def on_host(first: HostCall, adapted: Adapted, data: Prepared, setting: Setting) -> Connection:
    readout, layout, rows = first.callee.readout, data.layout, first.probe.rows
    coarsest = probes.coarsest([first.dtype, *adapted.weight_dtypes, *probes.grid_of(first.sample)])
    rowwise.check_rows_are_treated_alone(
        lambda pick: first.callee(rows[pick], {}), rows, first.sample, coarsest
    )
    if _reads_the_index(first):
        advice.refuse_index()
    if first.through_jax and (merged := probes.merged_columns(data)):
        advice.warn_of_merged(merged)
    if adapted.input_dtype and (merged := probes.merged_columns(data, adapted.input_dtype)):
        advice.warn_of_merged(merged, adapted.input_dtype, "or give the model wider floats")

    outputs, floats = readout.names or (), jax.dtypes.canonicalize_dtype(float)
    coded = set(coded_columns(adapted, layout.variables.column_names, layout.library is not None))
    facts = Facts("host", outputs, readout.link, floats, coarsest)._replace(
        sample=first.sample[: first.probe.spread],
        coded=tuple(
            v
            for v, column in enumerate(coded and layout.variables.first_columns)
            if column in coded
        ),
        meaning=adapted.meaning.seen(first.matrix),
        width=first.matrix.shape[1],
        picked=readout.columns,
    )
    # No threads, as few models are safe in them.
    engine, batch_size = NumpyEngine(devices.host_device()), setting.batch_size
    model = HostPredictor(first.callee, layout, len(outputs), batch_size or _host_batch_size(data))
    placed = with_arrays(dataclasses.replace(data, x=None), engine.place)
    return Connection(placed, model, engine, facts)


def _reads_the_index(first: HostCall) -> bool:
    function, readout, rows = first.callee.function, first.callee.readout, first.probe.rows
    if (labelled := first.callee.source.with_own_index(rows)) is None:
        return False
    try:
        return not probes.agree(first.sample, read_on_host(readout, function(labelled), len(rows)))
    except Exception:  # as on repeated labels; then it can only be meant for a fresh index
        return False


class JaxTrace(NamedTuple):
    """A model's first trace."""

    model: JaxModel
    weights: list[Any]
    rows: int
    widest: int  # numbers that its widest array holds for a row
    facts: Facts


def trace_in_jax(function: Function, data: Prepared, setting: Setting) -> JaxTrace:
    packing, settled = data.layout.packing, []
    rows = probes.unlike_the_columns(min(setting.batch_size or CHUNK, CHUNK), data)
    if packing is None:
        raise advice.text_error(data)

    def first_look(x: Any) -> Any:
        returned = function(packing.unpack(x))
        settled.append(setting.readout.settled(returned, rows))
        return settled[0].finish(as_floats(settled[0].matrix(returned, rows)))

    program, weights = trace(first_look, packing.batch(rows), setting.precision)
    (readout,), dtype = settled, program.result_type.dtype
    arrays = list(program.arrays_of_rows(rows))
    coarsest = probes.coarsest([dtype, *program.dtypes_of_rows()])
    facts = Facts("jax", readout.names or (), readout.link, dtype, coarsest)
    facts = facts._replace(width=readout.width or 1, picked=readout.columns)
    model = JaxModel(function, packing, readout, setting.precision)
    model.traces[rows, None] = program, weights
    return JaxTrace(model, weights, rows, max(-(-array.size // rows) for array in arrays), facts)


def in_jax(
    first: JaxTrace, data: Prepared, setting: Setting
) -> tuple[Connection, CompiledModel | None]:
    """The connection, and unless it is traced, the model compiled for NumPy rows."""
    model, weights, rows, widest, facts = first
    traced = setting.traced or devices.is_traced(weights)
    engine = engine_for(weights, data, data.origin, setting.mesh, traced)
    data, layout = with_arrays(data, engine.place), data.layout
    assert data.x is not None
    if isinstance(engine, NumpyEngine):
        chunk = rows if setting.batch_size else min(devices.CPU.batch_size(widest), rows)
        compiled = CompiledModel(
            model, tuple(map(np.ascontiguousarray, data.x)), engine.device, chunk
        )
        predictor = HostPredictor(compiled, layout, len(facts.outputs), _host_batch_size(data))
        return Connection(data, predictor, engine, facts), compiled

    in_batches = TracedModel(model, data.x, layout.variables.of_column, widest, setting.batch_size)
    if model.trace(rows)[0].places_arrays:  # which `on_mesh` would forbid
        in_batches = dataclasses.replace(in_batches, shares_itself=True)
    if (typed := explicit_mesh(weights)) is not None:
        around = functools.partial(data_parallel, weights=weights, mesh=typed)
        in_batches = dataclasses.replace(
            in_batches,
            model=dataclasses.replace(model, around=around),
            widest=-(-widest // typed.size),
            shares_itself=True,
        )
    if traced:
        program = model.trace(rows)[0]
        if program.may_mix_rows(rows) and not (in_batches.shares_itself or explicit_mesh(data)):
            fault = rowwise.nan_unless_treated_alone(program, weights, data.x, rows, facts.coarsest)
            checked = dataclasses.replace(model, fault=fault)
            in_batches = dataclasses.replace(in_batches, model=checked)
        return Connection(data, in_batches, engine, facts), None
    # A model may split its batch over the devices.
    spread = max(len(devices.devices_of(weights)), getattr(engine.home, "size", 1))
    few = -(-probes.size(data, setting.batch_size) // spread) * spread
    compiled = CompiledModel(model, (), engine.device, few, chunks=1)
    return Connection(data, in_batches, engine, facts), compiled
