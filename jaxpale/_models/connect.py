"""Choose a backend for a model and a table: JAX if that is safe and gives the same predictions."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpale import _checks
from jaxpale._data.prepared import Prepared
from jaxpale._engine import progress
from jaxpale._engine.devices import is_staging, is_traced
from jaxpale._models import adapt, advice, backends, guards, probes, rowwise
from jaxpale._models.adapted import Adapted, Given
from jaxpale._models.backends import Connection, HostCall, Setting
from jaxpale._models.compiled import CompiledModel
from jaxpale._models.estimators import refuse_misplaced
from jaxpale._models.probes import Probe
from jaxpale._models.readout import LINKS, PredictionError, Readout

PRECISIONS = (None, "highest", "high", "default", "float32", "tensorfloat32", "bfloat16")


class ModelOptions(NamedTuple):
    """As the user passed them."""

    params: Any = None
    kwargs: Mapping[str, Any] | None = None
    output: Any = None
    output_names: Any = None
    link: str | None = None
    backend: str = "auto"
    batch_size: int | None = None
    precision: str | None = "highest"
    mesh: jax.sharding.Mesh | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ModelOptions":
        """Those of an entry point's arguments that have these names."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})


def connect(
    model: Any, data: Prepared, options: ModelOptions, gradient: bool = False, key: Any = None
) -> Connection:
    """`gradient` says whether the model will be differentiated. A traced `key` traces the run."""
    names = _checked(options)
    kwargs, source = dict(options.kwargs or {}), data.original and data.original.source
    given = Given(model, options.params, kwargs, data.layout.key_orders, options.precision)
    adapted = adapt(given, source).for_output(options.output)
    readout = Readout(options.output, options.link, names, adapted.outputs, adapted.second_of_two)
    traced = is_staging() or is_traced((data, key, options.params))
    setting = Setting(
        readout, options.batch_size or adapted.batch_size, options.precision, options.mesh, traced
    )
    progress.say("trying the model")
    if adapted.kind == "host" and options.backend == "jax":
        raise TypeError(
            f"backend='jax' cannot trace a {type(model).__name__}. Leave backend at 'auto'."
        )
    if data.layout.library is None:
        refuse_misplaced(adapted.inputs, data.layout.variables.column_names)
    try:
        return _choose(adapted, data, setting, options.backend, gradient)
    except Exception as error:
        advice.note_arrays_of_rows(error, kwargs, data.layout.rows)
        raise


def _choose(
    adapted: Adapted, data: Prepared, setting: Setting, backend: str, gradient: bool
) -> Connection:
    if adapted.kind == "host" or backend == "host":
        return _on_host(adapted, data, setting)
    has_host = not setting.traced and backend == "auto" and bool(data.original or data.reread)
    trial = Trial(adapted, data, setting, Probe.of(data, setting.batch_size), has_host)
    choose = _for_unknown if adapted.kind == "unknown" and not setting.traced else _for_jax
    return choose(trial._replace(may_leave_jax=has_host and not gradient))


def _checked(options: ModelOptions) -> tuple[Any, ...] | None:
    """Refuse bad options, and return the names of the outputs."""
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
    if options.kwargs is not None and not isinstance(options.kwargs, Mapping):
        raise TypeError(
            f"kwargs is a {type(options.kwargs).__name__}. Pass a dict such as {{'train': False}}."
        )
    if options.output_names is None:
        return None
    _checks.check_distinct("output_names", names := _checks.as_list(options.output_names))
    return tuple(names)


def _on_host(adapted: Adapted, data: Prepared, setting: Setting) -> Connection:
    if setting.traced:
        raise TypeError(
            "A host model cannot run under jit, vmap or grad. Call jaxpale outside them, or write "
            "the model in JAX."
        )
    data = data.on_host()
    if data.original is None:
        raise TypeError(
            "This prepared data has been through a JAX transformation, which keeps only what JAX "
            "models need. For a host model, pass what jaxpale.prepare returned."
        )
    failure, way = None, adapted
    if adapted.in_64_bits is not None and probes.merged_columns(data, adapted.input_dtype):
        way = adapted._replace(function=adapted.in_64_bits, input_dtype=None, otherwise=adapted)
    while way is not None:
        try:
            first = backends.call_on_host(way, data, setting, Probe.of(data, setting.batch_size))
        except Exception as error:
            if way.function is not adapted.in_64_bits:
                failure = failure or error
            way = way.otherwise  # type: ignore[assignment]
        else:
            return backends.on_host(first, way, data, setting)
    return advice.raise_with_remedy(failure, adapted, data)


class Trial(NamedTuple):
    """A model that JAX may be able to trace, and what is known of it so far."""

    adapted: Adapted
    data: Prepared
    setting: Setting
    probe: Probe
    has_host: bool
    may_leave_jax: bool = False  # once it has been traced
    real: HostCall | None = None  # its call on the table as it was passed

    def adapting(self, **changes: Any) -> "Trial":
        return self._replace(adapted=self.adapted._replace(**changes))

    def call_for_real(self) -> HostCall:
        return probes.unchanging(
            lambda: backends.call_on_host(self.adapted, self.data, self.setting, self.probe)
        )

    def on_host(self, call: HostCall) -> Connection:
        return backends.on_host(call, self.adapted, self.data, self.setting)


def _for_unknown(trial: Trial) -> Connection:
    """Call it on real rows first. Trace it only if that is safe and changes no prediction."""
    adapted, data, failure = trial.adapted, trial.data, None
    if trial.has_host and data.original is not None:
        try:
            trial = trial._replace(real=trial.call_for_real())
        except Exception as error:
            if advice.is_from_flax(error) and guards.is_from_a_transform(error):
                return _on_host(adapted, data, trial.setting)  # it cannot run inside a trace
            # Tracing would not help a Flax module in training mode.
            if advice.is_from_flax(error) or not (data.layout.packing or adapted.otherwise):
                advice.raise_with_remedy(error, adapted, data)
            failure = error
    obstacle: Exception | None = advice.text_error(data)
    if data.layout.packing is not None:
        rows = data.layout.packing.unpack(trial.probe.matrices(data))
        obstacle = probes.why_not_traceable(adapted.function, rows)
    if obstacle is None:
        try:
            first = backends.trace_in_jax(adapted.function, data, trial.setting)
        except Exception as error:
            obstacle = error
        else:
            return _in_jax_unless_in_doubt(trial, first)
    if trial.real is not None:
        return trial.on_host(trial.real)
    if failure is not None and adapted.otherwise is not None:
        return _on_host(adapted, data, trial.setting)
    if data.layout.packing is None:
        raise obstacle
    if failure is None and trial.has_host:
        return _on_host(adapted, data, trial.setting)
    shown = obstacle if failure is None else advice.one_of_two(failure, obstacle)
    return advice.raise_with_remedy(shown, adapted, data)


def _for_jax(trial: Trial) -> Connection:
    adapted = trial.adapted
    try:
        first = backends.trace_in_jax(adapted.function, trial.data, trial.setting)
    except Exception as error:
        other_way = adapted.on_host is not None and not isinstance(error, PredictionError)
        if trial.has_host and (other_way or isinstance(error, advice.NEEDS_VALUES)):
            return _on_host(adapted, trial.data, trial.setting)
        advice.raise_with_remedy(error, adapted, trial.data)
    return _in_jax_unless_in_doubt(trial, first)


class Doubt(NamedTuple):
    """A reason to think that in JAX the model would not get the user's own table or numbers."""

    host: HostCall | None  # a call that has no such fault
    otherwise: Callable[[], None]  # refuses, or warns if the number is right all the same


def _in_jax_unless_in_doubt(trial: Trial, first: backends.JaxTrace) -> Connection:
    connection, compiled = backends.in_jax(first, trial.data, trial.setting)
    if first.facts.coarsest.itemsize < 4:  # which it would also use on the host
        trial = trial.adapting(weight_dtypes=(first.facts.coarsest,))
    if compiled is None:
        if merged := probes.merged_columns(trial.data):
            advice.warn_of_merged(merged)
        return connection
    x = trial.probe.matrices(trial.data)
    try:
        sample = compiled.on(x)
    except Exception:  # it traces but does not compile, as with checkify.check
        if trial.real is None or not trial.may_leave_jax:
            raise
        return trial.on_host(trial.real)
    for check in _agrees_with_the_host, _survives_32_bits, _keeps_edges_apart, _ignores_key_order:
        if (doubt := check(trial, compiled, sample)) is not None:
            if doubt.host is not None and trial.may_leave_jax:
                return trial.on_host(doubt.host)
            doubt.otherwise()
    rowwise.check_rows_are_treated_alone(
        lambda pick: compiled.on(tuple(matrix[pick] for matrix in x)),
        trial.probe.rows,
        sample,
        connection.facts.coarsest,
    )
    facts = connection.facts._replace(sample=sample[: trial.probe.spread])
    return dataclasses.replace(connection, facts=facts)


def _agrees_with_the_host(
    trial: Trial, compiled: CompiledModel, sample: np.ndarray
) -> Doubt | None:
    if trial.real is None or probes.agree(trial.real.sample, sample):
        return None
    return Doubt(trial.real, advice.refuse_two_meanings)


def _survives_32_bits(trial: Trial, compiled: CompiledModel, sample: np.ndarray) -> Doubt | None:
    data, real = trial.data, trial.real
    if real is not None and not (real.through_jax and probes.agree(real.sample, sample)):
        return None  # the call in NumPy's 64 bits has answered this
    if (precise := probes.in_64_bits(data, trial.probe, compiled, sample)) is None:
        return None
    if real is None and trial.may_leave_jax:
        with contextlib.suppress(TypeError, AttributeError):  # a JAX model may not take NumPy's
            real = trial.adapting(takes_frames=False).call_for_real()
    host = real if real is not None and probes.agree(precise, real.sample) else None
    names = [data.layout.variables.column_names[column] for column in probes.narrowed_columns(data)]
    return Doubt(host, functools.partial(advice.refuse_32_bits, names))


def _keeps_edges_apart(trial: Trial, compiled: CompiledModel, sample: np.ndarray) -> Doubt | None:
    if not (merged := probes.merged_columns(trial.data)):
        return None
    host = None if trial.real is None or trial.real.through_jax else trial.real
    return Doubt(host, functools.partial(advice.warn_of_merged, merged))


def _ignores_key_order(trial: Trial, compiled: CompiledModel, sample: np.ndarray) -> Doubt | None:
    is_jax = trial.adapted.kind == "jax"
    if is_jax and probes.goes_by_key_order(trial.data, trial.probe, compiled, sample):
        return Doubt(None, advice.warn_of_key_order)
    return None
