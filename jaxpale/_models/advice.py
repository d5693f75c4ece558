"""The remedies for the usual ways in which a model fails."""

import itertools
import re
import traceback
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import numpy as np

from jaxpale import _checks
from jaxpale._data.prepared import Prepared
from jaxpale._models.adapted import Adapted, Function
from jaxpale._models.readout import PredictionError

NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_MISSING_ARGUMENT = re.compile(
    r"missing \d+ required [\w-]+ arguments?: (.*)|(Parameter \S+ must be)"
)
_ON_AT_EVALUATION = ("deterministic", "use_running_average", "inference", "eval", "test")


def is_from_flax(error: BaseException) -> bool:
    return type(error).__module__.startswith("flax")


def raise_with_remedy(error: Any, adapted: Adapted, data: Prepared) -> NoReturn:
    lack = _MISSING_ARGUMENT.search(str(error))
    if is_from_flax(error):
        error.add_note(
            "jaxpale needs a model that changes no state and draws no random numbers. Pass an nnx "
            "module itself and not a function that calls it, or put the model in eval mode, as "
            "with kwargs={'train': False}."
        )
    elif isinstance(error, NEEDS_VALUES):
        error.add_note("JAX cannot trace this model. Outside jit, backend='host' can run it.")
    elif lack and isinstance(error, TypeError | ValueError):
        names = re.findall(r"['\"](\w+)['\"]", lack[0])
        kwargs = {name: name in _ON_AT_EVALUATION for name in names}
        raise TypeError(
            f"The model needs more arguments: {error}. Pass options such as kwargs={kwargs}, "
            "weights as params=, and several arrays of rows as a tuple X."
        ) from error
    elif adapted.kind != "host" and _takes_one_row(adapted, data):
        raise PredictionError(
            "The model seems to take one row, but jaxpale calls it with a batch of rows. Pass "
            "jax.vmap(model)."
        ) from error
    if "must be Tensor" in str(error) and adapted.kind == "unknown":
        error.add_note("jaxpale makes tensors for a torch.nn.Module. Pass the module itself.")
    if "must be Tensor, not list" in str(error):
        error.add_note("If X is a list of batches, draw rows from it with jaxpale.sample(X).")
    if data.layout.text and adapted.kind == "unknown" and _was_raised_in_jax(error):
        error.add_note(f"If this is a JAX model: {text_error(data)}")
    if data.layout.library and not adapted.takes_frames and "integer" in str(error):
        error.add_note("A network gets a frame as floats. Pass X.to_numpy(), or a dict of arrays.")
    raise error


def _takes_one_row(adapted: Adapted, data: Prepared) -> bool:
    packing = data.layout.packing
    if packing is None:
        return False
    count = next(size for size in itertools.count(2) if all(size not in s for s in packing.shapes))
    rows = packing.unpack(tuple(np.zeros(kind.shape, kind.dtype) for kind in packing.batch(count)))

    def shape_from(function: Function) -> tuple[int, ...]:
        try:
            with jax.transfer_guard("allow"):
                return np.shape(function(rows))
        except Exception:
            return ()

    if shape_from(adapted.function)[:1] == (count,):  # the fault lies elsewhere, as in `output`
        return False
    return 0 < len(shape_from(lambda rows: jax.vmap(adapted.function)(rows))) <= 2


def one_of_two(on_host: Exception, in_jax: Exception) -> Exception:
    """A function's error on one backend, with that on the other as a note."""
    if isinstance(on_host, PredictionError) or isinstance(in_jax, NEEDS_VALUES):
        return on_host
    is_for_jax = _was_raised_in_jax(on_host) or isinstance(in_jax, PredictionError)
    shown, other = (in_jax, on_host) if is_for_jax else (on_host, in_jax)
    if str(other) != str(shown):
        form = "the table as it was passed" if is_for_jax else "a JAX array"
        shown.add_note(f"With {form}, it raised {type(other).__name__}: {str(other)[:200]}")
    return shown


def _was_raised_in_jax(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_filtered = any("JAX has removed" in note for note in getattr(error, "__notes__", ()))
    return is_filtered or any(_package(frame.f_globals) == "jax" for frame in frames[-1:])


def _package(names: dict[str, object]) -> str:
    return str(names.get("__name__")).partition(".")[0]


def text_error(data: Prepared) -> TypeError:
    return TypeError(
        f"This model takes numbers, but X holds strings or times in "
        f"{_checks.listing(data.layout.text)}. Code them as numbers, and list the unordered ones "
        "in categorical."
    )


def note_arrays_of_rows(error: Exception, kwargs: Mapping[str, Any], rows: int) -> None:
    if names := [
        name for name, value in kwargs.items() if getattr(value, "shape", ())[:1] == (rows,)
    ]:
        error.add_note(
            f"kwargs has an entry for each row in {_checks.listing(names)}, but the model gets "
            "other rows, in batches. Make those columns of X, pass a function that takes them from "
            "there, and leave them out of features."
        )


def warn_of_merged(
    columns: Sequence[Hashable], dtype: object = "float32", remedy: str = "or set jax_enable_x64"
) -> None:
    _checks.warn(
        f"{dtype} cannot tell some edges of {_checks.listing(columns)} apart, so the model "
        f"does not either. Centre those columns, {remedy}."
    )


def refuse_32_bits(columns: Sequence[Hashable]) -> NoReturn:
    raise ValueError(
        f"The model predicts otherwise in JAX's 32 bits than from the 64-bit values of "
        f"{_checks.listing(columns)}. Centre or recode the large ones, or set jax_enable_x64."
    )


def refuse_two_meanings() -> NoReturn:
    raise ValueError(
        "The model predicts otherwise from a JAX array than from the table as it was passed, and "
        "these options need JAX. Write it for arrays, set jax_enable_x64, or leave backend and "
        "local_effects at their defaults."
    )


def refuse_index() -> NoReturn:
    raise ValueError(
        "The model's predictions depend on the frame's index, but jaxpale gives it a fresh one. "
        "Pass X.reset_index(), and have the model read that column."
    )


def warn_of_key_order() -> None:
    _checks.warn(
        "The model predicts otherwise under jit, which sorts the keys of X, than with the keys in "
        "your order, which is explained. Look arrays up by name. Or pass X with sorted keys if "
        "the model was trained under jit, and as an OrderedDict if not."
    )
