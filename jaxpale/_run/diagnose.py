"""Say why a result is not finite, or is less precise than it looks."""

import dataclasses
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import Bins, Shape
from jaxpale._data.prepared import Prepared
from jaxpale._models.connect import Connection
from jaxpale._models.predictions import outside_domain
from jaxpale._placement import to_host
from jaxpale._run.schedule import Schedule
from jaxpale._run.stages import Passes, passes_for


def refuse_job(
    schedule: Schedule, data: Prepared, bins: Bins, shapes: tuple[Shape, ...], job: np.ndarray
) -> NoReturn:
    """Predict a feature or pair again, without the link, and raise for what went wrong."""
    names = " and ".join(repr(data.features[index]) for index in job)
    counted = (to_host(bins.bin)[job] >= 0).all(0)
    variables, donors = passes_for(bins, job[None], shapes)
    refuse_passes(schedule, data, variables, donors, counted, f"with {names} moved")
    raise ValueError(
        f"The predictions are finite, but the local effects of {names} are not. Rescale the "
        "model's output if it is huge, or use local_effects='difference' if its gradient is NaN."
    )


def refuse_passes(
    schedule: Schedule, data: Prepared, variables: Any, donors: Any, counted: np.ndarray, when: str
) -> None:
    """Raise if these passes give a counted row a prediction that cannot be used."""
    link, model = schedule.model.link, dataclasses.replace(schedule.model, link=None)
    found = to_host(schedule.call(Passes(), model.runner(len(donors)), data.x, variables, donors))
    broken = counted & ~np.isfinite(found).all((0, 2))
    if broken.any():
        raise ValueError(
            f"The model's prediction is not finite for {np.count_nonzero(broken):,} rows {when}, "
            f"first for row {broken.argmax()}. {_remedy(data, broken)}"
        )
    if link is not None and (outside := outside_domain(found, link) & counted[:, None]).any():
        domain = "from 0 to 1" if link == "logit" else "of 0 or more"
        raise ValueError(
            f"link={link!r} needs predictions {domain}, but the model gave {found[outside][0]:.6g} "
            f"{when}. Leave link out if the model's output is already on that scale."
        )


def _remedy(data: Prepared, broken: np.ndarray) -> str:
    variables = data.layout.variables
    names, gaps = variables.column_names, []
    if data.original is not None:
        names, gaps = variables.names, [column.absent for column in data.original.columns]
    elif data.x is not None:
        gaps = list(np.isnan(to_host(data.x).astype(float)).T)
    # A column is to blame if most of the rows in which it is missing are broken.
    blamed = [
        n for n, gap in zip(names, gaps, strict=False) if 2 * (gap & broken).sum() > gap.sum()
    ]
    if blamed:
        return (
            f"Those rows have missing values in {_checks.listing(blamed)}. Impute them inside the "
            "model, or drop the rows."
        )
    return "Make the model finite over the range of the data, or drop those rows."


def check_finite(variances: Any) -> None:
    if not np.isfinite(variances).all():
        raise ValueError(
            f"The importances overflow {variances.dtype}. Rescale the model's output, or set "
            "jax_enable_x64."
        )


def warn_of_rounding(connection: Connection, bins: int, main: Any) -> None:
    """Warn if rounding errors, summed along a path, could reach 1% of the model's spread."""
    dtype = jnp.dtype(connection.coarsest)
    if dtype.itemsize < 4:
        _checks.warn(
            f"The model computes in {dtype}, which is too coarse for the small differences that "
            "local effects are: totals will be inflated. Run the model in float32."
        )
        return
    if connection.sample is None or connection.model.link is not None:
        return
    sample = np.nan_to_num(connection.sample.astype(float), posinf=0, neginf=0)
    size, spread = np.abs(sample).mean(0), np.maximum(sample.std(0), main.max(0))
    step = float(jnp.finfo(dtype).eps) * size
    # With no spread at all, the model is constant unless a step is large enough to hide one.
    coarse = np.where(spread > 0, 0.1 * bins * step > 0.01 * spread, step > 0.01)
    if coarse.any():
        output = coarse.argmax()
        _checks.warn(
            f"Predictions are near {size[output]:.3g} but vary by only {spread[output]:.3g}, so "
            f"{dtype} is too coarse for the local effects. Take the offset out of the model, or "
            "compute in float64."
        )
