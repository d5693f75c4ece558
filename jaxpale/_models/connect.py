"""Choose a backend for a model and a table: JAX if that is safe and gives the same predictions."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxpale import _checks
from jaxpale._data.matrix import merged_columns, narrowed_columns
from jaxpale._data.names import as_list, check_distinct
from jaxpale._data.prepared import Prepared
from jaxpale._engine import progress
from jaxpale._engine.placement import is_staging, is_traced
from jaxpale._models import advice, backends, probe
from jaxpale._models.adapt import adapt
from jaxpale._models.adapted import Adapted, Given
from jaxpale._models.backends import HostCall, Setting
from jaxpale._models.estimators import warn_of_misplaced
from jaxpale._models.predictor import Run
from jaxpale._models.probe import Probe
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


class Needs(NamedTuple):
    """What the work to come asks of a connection."""

    work: int  # about the local effects to summarise, for one output
    gradient: bool = False
    arrays: Any = None  # if any of these is traced, so is the run


def connect(model: Any, data: Prepared, options: ModelOptions, needs: Needs) -> Run:
    names = _checked(options)
    adapted = adapt(
        Given(model, options.params, dict(options.kwargs or {}), data.layout.key_orders)
    )
    readout = Readout(options.output, options.link, names, adapted.outputs, adapted.second_of_two)
    traced = is_staging() or is_traced((data, needs.arrays, options.params))
    setting = Setting(
        readout, options.batch_size, options.precision, options.mesh, traced, needs.work
    )
    progress.say("trying the model")
    if adapted.kind == "host" and options.backend == "jax":
        raise TypeError(
            f"backend='jax' cannot trace a {type(model).__name__}. Leave backend at 'auto'."
        )
    if data.layout.library is None:
        warn_of_misplaced(adapted.inputs, data.layout.variables.column_names)
    if adapted.kind == "host" or options.backend == "host":
        return _on_host(adapted, data, setting)
    has_host = not traced and (data.original is not None or data.reread is not None)
    choice = _Choice(adapted, data, setting, options.backend == "auto" and has_host, needs.gradient)
    return choice.for_unknown() if adapted.kind == "unknown" and not traced else choice.for_jax()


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
    check_distinct("output_names", names := as_list(options.output_names))
    return tuple(names)


def _on_host(adapted: Adapted, data: Prepared, setting: Setting) -> Run:
    if setting.traced:
        raise TypeError(
            "A host model cannot run under jit, vmap or grad. Call jaxpale outside them, or write "
            "the model in JAX."
        )
    data = data if data.reread is None else data.reread()
    if data.original is None:
        raise TypeError(
            "This prepared data has been through a JAX transformation, which keeps only what JAX "
            "models need. For a host model, pass what jaxpale.prepare returned."
        )
    try:
        rows = Probe.of(data, setting.batch_size, extremes=False)
        first = backends.call_on_host(adapted, data, setting, rows)
    except Exception as error:
        if adapted.otherwise is not None:
            with contextlib.suppress(Exception):  # the first error is the one to show
                return _on_host(adapted.otherwise, data, setting)
        advice.raise_with_remedy(error, adapted, data)
    return backends.on_host(first, adapted, data, setting)


class _Choice:
    """Between the backends, for a model that JAX may be able to trace."""

    def __init__(
        self, adapted: Adapted, data: Prepared, setting: Setting, has_host: bool, gradient: bool
    ) -> None:
        self.adapted, self.data, self.setting = adapted, data, setting
        self.has_host, self.gradient = has_host, gradient
        self.probe = Probe.of(data, setting.batch_size, extremes=not setting.traced)

    def for_unknown(self) -> Run:
        """Call it on real rows first. Trace it only if that is safe and changes no prediction."""
        adapted, data, real, failure = self.adapted, self.data, None, None
        if self.has_host and data.original is not None:
            try:
                real = self._call_for_real(adapted)
            except Exception as error:
                # Tracing would not help a Flax module in training mode.
                if advice.is_from_flax(error) or data.layout.packing is None:
                    advice.raise_with_remedy(error, adapted, data)
                failure = error
        if data.layout.packing is None:
            if real is None:
                raise advice.text_error(data)
            return backends.on_host(real, adapted, data, self.setting)
        rows = data.layout.packing.unpack(self.probe.matrices(data))
        obstacle = probe.why_not_traceable(adapted.function, rows)
        if obstacle is None:
            try:
                first = backends.trace_in_jax(adapted.function, data, self.setting)
            except Exception as error:
                obstacle = error
            else:
                return self._if_it_agrees(first, real)
        if real is not None:
            return backends.on_host(real, adapted, data, self.setting)
        if failure is None and self.has_host:
            return _on_host(adapted, data, self.setting)
        shown = obstacle if failure is None else advice.more_telling(failure, obstacle)
        return advice.raise_with_remedy(shown, adapted, data)

    def for_jax(self) -> Run:
        adapted = self.adapted
        try:
            first = backends.trace_in_jax(adapted.function, self.data, self.setting)
        except Exception as error:
            other_way = adapted.on_host is not None and not isinstance(error, PredictionError)
            if self.has_host and (other_way or isinstance(error, advice.NEEDS_VALUES)):
                return _on_host(adapted, self.data, self.setting)
            advice.raise_with_remedy(error, adapted, self.data)
        return self._if_it_agrees(first, None)

    def _if_it_agrees(self, first: backends.JaxTrace, real: HostCall | None) -> Run:
        """Run in JAX, unless the model would then not get the user's own table or numbers."""
        data, rows, merged = self.data, self.probe, merged_columns(self.data)
        run, compiled = backends.in_jax(first, data, self.setting)
        if compiled is None:
            if merged:
                advice.warn_of_merged(merged)
            return run
        x, may_leave = rows.matrices(data), self.has_host and not self.gradient
        try:
            sample = compiled(x, len(rows.rows))
        except Exception:  # it traces but does not compile, as with checkify.check
            if real is None or not may_leave:
                raise
            return backends.on_host(real, self.adapted, data, self.setting)
        if real is not None and not probe.agree(real.sample, sample):
            if may_leave:
                return backends.on_host(real, self.adapted, data, self.setting)
            advice.warn_of_two_meanings()
        elif real is not None and not real.through_jax:
            if merged and may_leave:
                return backends.on_host(real, self.adapted, data, self.setting)
        elif (precise := probe.in_64_bits(data, rows, compiled, sample)) is not None:
            real = real or self._in_numpy() if may_leave else None
            if real is not None and probe.agree(precise, real.sample):
                return backends.on_host(real, self.adapted, data, self.setting)
            if not merged:
                names = data.layout.variables.column_names
                advice.warn_of_32_bits([names[column] for column in narrowed_columns(data)])
        if merged:
            advice.warn_of_merged(merged)
        if self.adapted.kind == "jax" and probe.goes_by_key_order(data, rows, compiled, sample):
            advice.warn_of_key_order()
        again = compiled(tuple(matrix[rows.pick] for matrix in x), len(rows.pick))
        probe.warn_of_batch_dependence(sample[rows.pick], again, run.facts.coarsest)
        return run._replace(facts=run.facts._replace(sample=sample[: rows.spread]))

    def _in_numpy(self) -> HostCall | None:
        """A JAX model's call on NumPy arrays, if it takes them."""
        try:
            return self._call_for_real(self.adapted._replace(takes_frames=False))
        except (TypeError, AttributeError):
            return None

    def _call_for_real(self, adapted: Adapted) -> HostCall:
        return probe.unchanging(
            lambda: backends.call_on_host(adapted, self.data, self.setting, self.probe)
        )
