"""Choose a backend for a model and a table."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale import _checks
from jaxpale._data.prepared import Prepared
from jaxpale._data.sources import ArraySource
from jaxpale._models import probe
from jaxpale._models.adapt import Adapted, adapt
from jaxpale._models.device import DeviceModel
from jaxpale._models.host import HostModel
from jaxpale._models.predictions import LINKS, host_matrix
from jaxpale._models.program import Program
from jaxpale._placement import data_parallel, explicit_mesh, is_staging, is_traced, to_host
from jaxpale._tuning import host_batch_size, tuning_for

PRECISIONS = (None, "highest", "high", "default", "float32", "tensorfloat32", "bfloat16")


class ModelOptions(NamedTuple):
    params: Any = None
    link: str | None = None
    backend: str = "auto"
    batch_size: int | None = None
    precision: str | None = "highest"
    mesh: Any = None
    key: Any = None  # if it is traced, so is the run


class Connection(NamedTuple):
    """A model that is ready to run on a table, and what a first look at it showed."""

    model: DeviceModel | HostModel
    outputs: tuple[Hashable, ...]
    classes: tuple[Hashable, ...] | None
    traced: bool
    mesh: Any
    sample: np.ndarray | None  # predictions for a few rows, before the link; None if traced
    coarsest: Any  # the least precise float dtype that the model was seen to use
    alone: bool = True  # whether all of its weights are on one device

    @property
    def backend(self) -> str:
        return "jax" if isinstance(self.model, DeviceModel) else "host"


def connect(model: Any, data: Prepared, options: ModelOptions) -> Connection:
    _check(options)
    adapted, original = adapt(model, options.params), data.original
    traced = is_staging() or is_traced((data, options.key))
    if options.backend == "host" or (options.backend == "auto" and adapted.kind == "host"):
        return _on_host(adapted, data, options, traced)
    if adapted.kind == "host":
        raise TypeError(
            f"backend='jax' cannot trace a {type(model).__name__}. Leave backend at 'auto'."
        )
    may_fall_back = options.backend == "auto" and not traced and original is not None
    if data.x is None:
        if not may_fall_back or adapted.kind == "jax":
            raise _text_error(data)
        try:
            return _on_host(adapted, data, options, traced)
        except Exception as error:
            error.add_note(f"If this is a JAX model: {_text_error(data)}")
            raise

    table = jax.ShapeDtypeStruct(data.x.shape, data.x.dtype)
    device = DeviceModel(
        adapted.function, table, data.layout.variables, None, options.precision, batch_size=0
    )
    try:
        program, weights = device.trace(probe.size(data, options.batch_size))
    except Exception as failure:
        # Calling it for real would let a Flax module in training mode update itself.
        is_real = type(failure).__module__.startswith("flax") or (
            adapted.kind == "jax" and not isinstance(failure, probe.NEEDS_VALUES)
        )
        if is_real or not may_fall_back:
            probe.explain(failure, adapted, table)
            raise
    else:
        traced = traced or is_traced(weights)
        merged = () if original is None else original.merged
        may_overflow = adapted.kind != "jax" and _narrowed(data) and program.multiplies_integers()
        if (merged or may_overflow) and may_fall_back and not traced:
            return _on_host(adapted, data, options, traced, wants_array=True)
        if merged:
            _warn_of_merged(merged, table.dtype)
        return _on_device(device, program, weights, data, options, traced)

    try:
        return _on_host(adapted, data, options, traced)
    except Exception as error:
        probe.explain(error, adapted, table)
        raise


def _check(options: ModelOptions) -> None:
    _checks.check_choice("link", options.link, LINKS)
    _checks.check_choice("backend", options.backend, ("auto", "jax", "host"))
    _checks.check_choice("precision", options.precision, PRECISIONS)
    if options.batch_size is not None:
        _checks.check_count("batch_size", options.batch_size)
    if options.mesh is not None and not isinstance(options.mesh, jax.sharding.Mesh):
        raise TypeError(
            f"mesh is a {type(options.mesh).__name__}. Pass a jax.sharding.Mesh, as from "
            "jax.make_mesh."
        )


def _narrowed(data: Prepared) -> bool:
    """Whether JAX holds an integer array in fewer bits than it came in."""
    if data.x is None or data.original is None or data.x.dtype.kind not in "iu":
        return False
    return data.original.source.native.dtype != data.x.dtype


def _on_device(
    device: DeviceModel,
    program: Program,
    weights: list[Any],
    data: Prepared,
    options: ModelOptions,
    traced: bool,
) -> Connection:
    rows, pick = probe.rows(data, options.batch_size)
    typed = explicit_mesh(weights)
    mesh = options.mesh or typed or explicit_mesh(data)
    per_row = [array for array in program.arrays() if len(rows) in array.shape[:1]]
    widest = max(array.size // len(rows) for array in (*per_row, program.jaxpr.invars[-1].aval))
    floats = [array.dtype for array in per_row if jnp.issubdtype(array.dtype, jnp.floating)]
    predicted = program.jaxpr.outvars[0].aval
    coarsest = max([*floats, predicted.dtype], key=lambda dtype: float(jnp.finfo(dtype).eps))
    sample = None
    if not traced:
        sample, again = (
            to_host(probe.predict(program, weights, data.x, r)) for r in (rows, rows[pick])
        )
        probe.warn_of_batch_dependence(sample, again, pick, coarsest)
    batch_size = options.batch_size or tuning_for(mesh).batch_size(widest)
    device = dataclasses.replace(
        device, link=options.link, batch_size=batch_size, mesh=mesh, outputs=predicted.shape[1]
    )
    if typed is not None:
        device = dataclasses.replace(
            device,
            function=data_parallel(device.function, weights, typed),
            batch_size=options.batch_size or batch_size * typed.size,
            mesh=None,
        )
    arrays = [leaf for leaf in jax.tree.leaves((weights, data)) if isinstance(leaf, jax.Array)]
    alone = not traced and all(len(array.sharding.device_set) == 1 for array in arrays)
    return Connection(
        device, _numbered(predicted.shape[1]), None, traced, mesh, sample, coarsest, alone
    )


def _on_host(
    adapted: Adapted, data: Prepared, options: ModelOptions, traced: bool, wants_array: bool = False
) -> Connection:
    original = data.original
    if traced or is_traced(options.params):
        raise TypeError(
            "A host model cannot run under jit, vmap or grad. Call jaxpale outside them, or write "
            "the model in JAX."
        )
    if original is None:
        raise TypeError(
            "This prepared data has been through a JAX transformation, which keeps only what JAX "
            "models need. For a host model, pass what jaxpale.prepare returned."
        )
    source, stand_in = original.source, original.stand_in
    if (wants_array or adapted.kind == "jax") and not isinstance(source, ArraySource):
        if data.layout.text:
            raise _text_error(data)
        columns = [source.column(i, i, False).floats for i in range(source.shape[1])]
        source = ArraySource(np.stack(columns, axis=1, dtype=float))  # type: ignore[arg-type]
    function = adapted.function
    if options.precision is not None:
        function = jax.default_matmul_precision(options.precision)(lambda X: adapted.function(X))
    batch_size = options.batch_size or host_batch_size(source.shape[1])
    host = HostModel(function, source, stand_in, data.layout.variables, options.link, batch_size)

    rows, pick = probe.rows(data, options.batch_size)
    returned = function(host.table(rows, {}))
    sample = host_matrix(returned, len(rows)).copy()
    coarsest = sample.dtype if jnp.issubdtype(sample.dtype, jnp.floating) else np.dtype(float)
    again = host_matrix(function(host.table(rows[pick], {})), len(rows))
    probe.warn_of_batch_dependence(sample, again, pick, coarsest)
    if original.merged and isinstance(returned, jax.Array):
        _warn_of_merged(original.merged, returned.dtype)

    outputs = adapted.outputs or _column_names(returned)
    if outputs is None or len(outputs) != sample.shape[1]:
        outputs = _numbered(sample.shape[1])
    host = dataclasses.replace(host, outputs=len(outputs))
    return Connection(host, outputs, adapted.classes, False, options.mesh, sample, coarsest)


def _column_names(returned: Any) -> tuple[Hashable, ...] | None:
    frame = nw.from_native(returned, pass_through=True)
    return tuple(frame.columns) if isinstance(frame, nw.DataFrame) else None


def _numbered(outputs: int) -> tuple[str, ...]:
    return tuple(f"y{index}" for index in range(outputs))


def _text_error(data: Prepared) -> TypeError:
    return TypeError(
        f"A JAX model takes numbers, but X holds strings or times in "
        f"{_checks.listing(data.layout.text)}. Code them as numbers, and list the unordered ones "
        "in categorical."
    )


def _warn_of_merged(features: tuple[Hashable, ...], dtype: Any) -> None:
    _checks.warn(
        f"{dtype} cannot tell some edges of {_checks.listing(features)} apart, so their local "
        "effects are lost. Centre those columns, or set jax_enable_x64."
    )
