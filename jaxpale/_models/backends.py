"""Set a model up on the host or in JAX, and choose the executor that goes with it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale._data.matrix import as_numbers, merged_columns
from jaxpale._data.prepared import Prepared, table_of, with_arrays
from jaxpale._data.sources import ArraySource, Source
from jaxpale._engine import control, placement, tuning
from jaxpale._engine.executors import AskingFirst, Compiled, Executor, Traced, Uncompiled
from jaxpale._engine.placement import AnyMesh
from jaxpale._models import advice, probe
from jaxpale._models.adapted import Adapted, Function
from jaxpale._models.compiled_alone import BufferedSource, CompiledAlone
from jaxpale._models.estimators import coded_columns
from jaxpale._models.host import HostFunction, HostPredictor
from jaxpale._models.jax_model import JaxModel, as_floats
from jaxpale._models.predictor import Facts, Run
from jaxpale._models.probe import Probe
from jaxpale._models.program import matmul_precision, trace
from jaxpale._models.readout import Readout
from jaxpale._models.traced import TracedPredictor

SMALL_WORK = 2**20  # local effects, up to which NumPy is done before XLA would have compiled
CHUNK = 480  # rows, for a model that is compiled alone: XLA keeps so few on one core


class Setting(NamedTuple):
    """The checked options that both backends share."""

    readout: Readout
    batch_size: int | None
    precision: str | None
    mesh: AnyMesh | None
    traced: bool
    work: int  # about the local effects to summarise, for one output


def choose_executor(
    data: Prepared, setting: Setting, outputs: int, weights: Any, effort: float | None
) -> Executor:
    """By the arguments alone, never by what ran before, so that a call always gives one result.

    `effort` is that of a traced model for one row. A host model, which has none, gets no threads.
    """
    mesh = setting.mesh or placement.explicit_mesh((weights, data))
    if setting.traced:
        return Traced(mesh)
    devices = placement.devices_of((weights, data)) or {tuning.default_device()}
    device = mesh.devices.flat[0] if isinstance(mesh, jax.sharding.Mesh) else min(devices, key=str)
    alone = mesh is None and len(devices) == 1 and jax.sharding.get_abstract_mesh().empty
    if alone and tuning.is_cpu(device) and _may_skip_compiling(data, setting, outputs):
        if effort is None:
            return Uncompiled()
        if tuning.is_quick(data.layout.rows, effort):
            return AskingFirst()
        return Uncompiled(tuning.threads_to_predict())
    return Compiled(device, mesh, effort is not None and alone)


def _may_skip_compiling(data: Prepared, setting: Setting, outputs: int) -> bool:
    is_raw = data.original is not None and control.engine_of(data) is np
    return is_raw and not (setting.traced or setting.mesh) and setting.work * outputs <= SMALL_WORK


class HostCall(NamedTuple):
    """A model's first call on real rows."""

    callee: HostFunction
    source: Source
    probe: Probe
    sample: np.ndarray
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
        with matmul_precision(setting.precision), jax.transfer_guard("allow"):
            return plain(table)

    returned = function(source.rebuild(rows.rows, {}))
    callee = HostFunction(function, setting.readout.settled(returned, len(rows.rows)))
    dtype = callee.readout.matrix(returned, len(rows.rows)).dtype
    dtype = dtype if jnp.issubdtype(dtype, jnp.floating) else np.dtype(float)
    through_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
    return HostCall(callee, source, rows, callee.read(returned, len(rows.rows)), dtype, through_jax)


def on_host(first: HostCall, adapted: Adapted, data: Prepared, setting: Setting) -> Run:
    assert data.original is not None and first.callee.readout.names is not None
    rows, pick, outputs = first.probe.rows, first.probe.pick, first.callee.readout.names
    again = first.callee(first.source.rebuild(rows[pick], {}), len(pick))
    probe.warn_of_batch_dependence(first.sample[pick], again, first.dtype)
    if probe.agree(first.sample[pick], again) and _reads_the_index(first):
        advice.warn_of_index()
    if first.through_jax and (merged := merged_columns(data)):
        advice.warn_of_merged(merged)
    executor = choose_executor(data, setting, len(outputs), None, effort=None)
    predictor = HostPredictor(
        first.callee,
        first.source,
        data.original.stand_in,
        data.layout.variables.of_column,
        table_of(data),
        len(outputs),
        setting.batch_size or tuning.host_batch_size(first.source.shape[1]),
    )
    floats, sample = jax.dtypes.canonicalize_dtype(float), first.sample[: first.probe.spread]
    readout, classes = first.callee.readout, adapted.classes
    classes = (
        classes if len(classes or ()) == readout.width and not callable(readout.output) else None
    )
    own = (
        tuple(classes[column] for column in readout.columns or range(len(classes)))
        if classes
        else ()
    )
    facts = Facts("host", outputs, classes, readout.link, floats, first.dtype, sample, own)
    variables = data.layout.variables
    coded = coded_columns(adapted, variables.column_names, data.layout.library is not None)
    facts = facts._replace(coded=tuple(variables.of_column[column] for column in coded))
    placed = with_arrays(dataclasses.replace(data, x=None), executor.place)
    return Run(placed, predictor, executor, facts)


def _reads_the_index(first: HostCall) -> bool:
    labelled = first.source.with_own_index(first.probe.rows)
    if labelled is None:
        return False
    try:
        return not probe.agree(first.sample, first.callee(labelled, len(first.sample)))
    except Exception:  # as on repeated labels; then it can only be meant for a fresh index
        return False


class JaxTrace(NamedTuple):
    """A model's first trace."""

    model: JaxModel
    weights: list[Any]
    widest: int  # numbers that its widest array holds for a row
    effort: float  # about its multiplications for a row
    facts: Facts


def trace_in_jax(function: Function, data: Prepared, setting: Setting) -> JaxTrace:
    packing, rows, settled = data.layout.packing, probe.size(data, setting.batch_size), []
    if _may_skip_compiling(data, setting, 1) and setting.batch_size is None:
        rows = CHUNK + (len(data.layout.variables.of_column) == CHUNK)  # so that one trace will do
    if packing is None:
        raise advice.text_error(data)

    def first_look(x: Any) -> Any:
        returned = function(packing.unpack(x))
        settled.append(setting.readout.settled(returned, rows))
        return settled[0].finish(as_floats(settled[0].matrix(returned, rows)))

    program, weights = trace(first_look, packing.batch(rows), setting.precision)
    (readout,), dtype = settled, program.result_type.dtype
    arrays = list(program.arrays_of_rows(rows))
    computed = [
        a.dtype for a in arrays[len(program.inputs) :] if jnp.issubdtype(a.dtype, jnp.floating)
    ]
    coarsest = max([*computed, dtype], key=lambda dtype: float(jnp.finfo(dtype).eps))
    facts = Facts("jax", readout.names or (), None, readout.link, dtype, coarsest, None)
    widest = max(-(-array.size // rows) for array in arrays)
    effort = sum(weight.size for weight in weights) + 4 * sum(a.size for a in arrays) / rows
    effort = math.inf if program.has(("while", "scan")) else effort
    model = JaxModel(function, packing, readout, setting.precision)
    model.traces[rows, False, None] = program, weights
    return JaxTrace(model, weights, widest, effort, facts)


def in_jax(first: JaxTrace, data: Prepared, setting: Setting) -> tuple[Run, CompiledAlone | None]:
    """The run, and unless it is traced, the model compiled for a few rows."""
    model, weights, widest, effort, facts = first
    setting = setting._replace(traced=setting.traced or placement.is_traced(weights))
    executor = choose_executor(data, setting, len(facts.outputs), weights, effort)
    if isinstance(executor, Uncompiled):
        chunk = min(setting.batch_size or tuning.CPU.batch_size(widest), CHUNK)
        assert data.x is not None
        alone = CompiledAlone(model, chunk, looped=True)
        source, outputs = BufferedSource(data.x, alone), len(facts.outputs)
        owners = np.take(data.layout.variables.of_column, np.concatenate(model.packing.columns))
        most = alone.capacity * max(tuning.host_batch_size(source.shape[1]) // alone.capacity, 1)
        on_numpy = HostPredictor(
            alone, source, None, tuple(owners.tolist()), table_of(data), outputs, most
        )
        return Run(data, on_numpy, executor, facts), alone

    assert isinstance(executor, Compiled | Traced)
    few = (
        None
        if setting.traced
        else CompiledAlone(model, probe.size(data, setting.batch_size), False)
    )
    data, own = with_arrays(data, executor.place), executor
    if (typed := placement.explicit_mesh(weights)) is not None:
        around = functools.partial(placement.data_parallel, weights=weights, mesh=typed)
        model, own = dataclasses.replace(model, around=around), dataclasses.replace(own, mesh=None)
        widest = -(-widest // typed.size)
    predictor = TracedPredictor(model, data, own, own.mesh, widest, setting.batch_size)
    return Run(data, predictor, executor, facts), few
