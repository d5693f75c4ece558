"""Networks of Keras and PyTorch, and how to leave them as they were. Neither is imported here."""

import contextlib
import functools
import itertools
import operator
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from jaxpale._data.frames import is_frame
from jaxpale._data.sources import with_key_orders
from jaxpale._engine.devices import is_staging
from jaxpale._models.adapted import Adapted, Given, owner_of, unbound
from jaxpale._models.libraries import is_from

TORCH_KERNELS = "cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul"


def keras(given: Given) -> Adapted | None:
    model = given.model
    if not is_from(model, "keras", "Model"):
        return None
    library = sys.modules["keras"]
    if type(model).predict is not library.Model.predict:
        return None
    given.refuse_params()

    def inputs(table: Any) -> Any:
        table = with_key_orders(table, given.key_orders)
        if is_frame(table) and (by_name := _columns_by_input(model, table)) is not None:
            return by_name
        if len(expected := getattr(model, "inputs", None) or ()) > 1 and hasattr(table, "shape"):
            raise TypeError(
                f"The model has the inputs {[tensor.name for tensor in expected]}, but X is one "
                "table. Pass a dict or a list with an array for each, or a frame of those columns."
            )
        return list(table) if isinstance(table, tuple) else table

    def predict(table: Any) -> Any:
        options = {key: value for key, value in given.kwargs.items() if key != "training"}
        return model.predict(inputs(table), **{"verbose": 0, "batch_size": 1024, **options})

    if library.backend.backend() != "jax" or not model.built:
        return Adapted(predict, "host")
    parts = model.trainable_variables, model.non_trainable_variables
    weights = [[variable.value for variable in part] for part in parts]

    def stateless(table: Any) -> Any:
        options = {"training": False, **given.kwargs}
        return model.stateless_call(*weights, inputs(table), **options)[0]

    declared = next((tensor.shape[0] for tensor in getattr(model, "inputs", None) or ()), None)
    return Adapted(stateless, "jax", on_host=predict, batch_size=declared)


def _columns_by_input(model: Any, frame: Any) -> Any:
    """For a model that has an input for each column, those columns. Otherwise None."""
    inputs, frame = getattr(model, "input", None), nw.from_native(frame)
    if isinstance(inputs, dict):
        names: Any = dict(zip(inputs, inputs, strict=True))
    elif isinstance(inputs, list) and len(inputs) > 1:
        names = [tensor.name for tensor in inputs]
    else:
        return None
    if not set(names) <= set(frame.columns):
        return None
    return jax.tree.map(lambda name: frame.get_column(name).to_numpy()[:, None], names)


def torch(given: Given) -> Adapted | None:
    module = unbound(given.model) if is_torch(unbound(given.model)) else owner_of(given.model)
    if not is_torch(module):
        return None
    given.refuse_params()
    library, call = sys.modules["torch"], given.calling(given.model)
    held = list(itertools.chain(module.parameters(), module.buffers()))
    largest = sorted(
        _computing(module), key=lambda weight: weight.ndim == 0
    )  # scalars take any dtype
    dtypes = [weight.dtype for weight in (*largest, *held) if weight.is_floating_point()]
    floats = next(iter(dtypes), library.get_default_dtype())

    def tensor(floats: Any, array: np.ndarray) -> Any:
        array = array.astype(np.float32) if array.dtype == jnp.bfloat16 else array
        dtype = floats if array.dtype.kind == "f" else None
        return library.as_tensor(array, dtype=dtype, device=held[0].device if held else None)

    def as_it_is(table: Any) -> Any:
        with library.no_grad():
            return call(table)

    def on_tensors(table: Any, floats: Any = floats) -> Any:
        arrays = np.array(table) if is_frame(table) else table
        return as_it_is(jax.tree.map(functools.partial(tensor, floats), arrays))

    # A frame is one array of floats, unless the module needs its integers or makes its own tensors.
    of_floats = Adapted(on_tensors, "host", takes_frames=False, input_dtype=_in_numpy(floats))
    of_floats = of_floats._replace(in_64_bits=functools.partial(on_tensors, floats=library.float64))
    return of_floats.or_else(Adapted(on_tensors, "host")).or_else(Adapted(as_it_is, "host"))


def is_torch(value: Any) -> bool:
    return is_from(value, "torch.nn", "Module")


def is_keras(value: Any) -> bool:
    return is_from(value, "keras", "Model")


def _computing(module: Any) -> Iterator[Any]:
    """Its parameters, but for those that are only looked up."""
    tables = sys.modules["torch.nn"].Embedding, sys.modules["torch.nn"].EmbeddingBag
    for part in module.modules():
        yield from () if isinstance(part, tables) else part.parameters(recurse=False)


def _in_numpy(dtype: Any) -> np.dtype:
    return np.dtype(getattr(jnp, str(dtype).removeprefix("torch."), np.float32))


def dtypes_of_layers(reached: Sequence[Any]) -> tuple[np.dtype, ...]:
    """The dtypes that the networks among these objects compute in."""
    dtypes = {weight.dtype for module in filter(is_torch, reached) for weight in _computing(module)}
    layers = list(filter(is_keras, reached))
    for layer in layers:
        layers += getattr(layer, "layers", [])
        dtypes |= {layer.compute_dtype} if layer.weights and not hasattr(layer, "layers") else set()
    return tuple(dtype for dtype in map(_in_numpy, dtypes) if jnp.issubdtype(dtype, jnp.floating))


class TorchGuard:
    """Modules run in eval mode and in full precision, and get back their modes and buffers."""

    def __init__(self, modules: Sequence[Any], precision: str | None) -> None:
        self.modules, self.is_precise = modules, precision in ("highest", "float32")
        parts = {id(part): part for module in modules for part in module.modules()}.values()
        self.parts = [part for part in parts if hasattr(part, "training")]  # frozen ones have not
        is_lazy = sys.modules["torch.nn"].parameter.is_lazy
        self.buffers = [
            (part, name, buffer, buffer.detach().clone())
            for part in self.parts
            for name, buffer in _changed_by_a_call(part)
            if not is_lazy(buffer) and str(buffer.layout) == "torch.strided"
        ]

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            undo.callback(self._restore, [part.training for part in self.parts])
            for module in self.modules:
                with contextlib.suppress(NotImplementedError):  # an exported module has no modes
                    module.eval()
            if self.is_precise:
                _in_full_precision(sys.modules["torch"], undo)
            yield

    def _restore(self, modes: list[bool]) -> None:
        for part, training in zip(self.parts, modes, strict=True):
            if part.training != training:  # parents come first, as each sets its children too
                part.train(training)
        for part, name, buffer, values in self.buffers:
            if getattr(part, name) is not buffer:
                setattr(part, name, buffer)
            if not buffer.equal(values):
                buffer.data = values.clone()


def _changed_by_a_call(part: Any) -> Iterator[tuple[str, Any]]:
    yield from part.named_buffers(recurse=False)
    if getattr(part, "max_norm", None) is not None:  # an embedding then shortens its own rows
        yield from part.named_parameters(recurse=False)


def _in_full_precision(torch: Any, undo: contextlib.ExitStack) -> None:
    def restore(kernels: Any, precision: str) -> None:
        kernels.fp32_precision = "none"  # which inherits. Reading it gives what is inherited.
        if kernels.fp32_precision != precision:
            kernels.fp32_precision = precision

    backends, every = torch.backends, []
    with contextlib.suppress(AttributeError):  # before PyTorch 2.9
        for kernels in operator.attrgetter(*TORCH_KERNELS)(backends):
            undo.callback(restore, kernels, kernels.fp32_precision)
            every.append(kernels)
    # PyTorch raises if an older switch disagrees, as it does already if reading that raises.
    with contextlib.suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    with contextlib.suppress(RuntimeError):
        undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
        backends.cudnn.allow_tf32 = False
    for kernels in every:
        kernels.fp32_precision = "ieee"


class KerasGuard:
    """On JAX, `predict` takes a model's weights out, and does not put them back if it fails."""

    def __init__(self, models: Sequence[Any]) -> None:
        on_jax = sys.modules["keras"].backend.backend() == "jax"
        built = [model for model in models if on_jax and model.built]
        self.variables = [variable for model in built for variable in model.variables]

    @functools.cached_property
    def values(self) -> list[np.ndarray]:
        return [np.array(variable.value) for variable in self.variables]

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        # Nothing is taken out while a call is traced.
        values = [] if is_staging() else self.values
        try:
            yield
        except BaseException:
            for variable, value in zip(self.variables, values, strict=False):
                variable.assign(value)
            raise
