"""Say why a result is not finite, or is less precise than it looks."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import Bins, Shape
from jaxpale._ale.differences import moves_to_edges
from jaxpale._data.prepared import Prepared
from jaxpale._engine.arrays import Array
from jaxpale._engine.executors import Check, Stage
from jaxpale._engine.placement import to_host
from jaxpale._models.predictor import Run, predict_moved
from jaxpale._models.readout import outside_domain
from jaxpale._run.local_effects import ByGradient
from jaxpale._run.options import Estimation


def checker(run: Run, bins: Bins, shapes: tuple[Shape, ...], rows_a_job: int) -> Check:
    """Refuses a block that is not finite, and counts one that is."""

    def check(block: np.ndarray, summary: Any) -> None:
        if not summary.finite.all():
            _refuse_job(run, jax.tree.map(to_host, bins), shapes, block[summary.finite.argmin()])
        run.predictor.count_finished(len(block) * rows_a_job)

    return check


def _refuse_job(run: Run, bins: Bins, shapes: tuple[Shape, ...], job: np.ndarray) -> NoReturn:
    """Predict a feature or pair again, and raise for what went wrong."""
    names = " and ".join(repr(run.data.features[index]) for index in job)
    variables, donors = moves_to_edges(bins, job[None], shapes)
    refuse_passes(run, variables, donors, (bins.bin[job] >= 0).all(0), f"with {names} moved")
    raise ValueError(
        f"The predictions are finite, but the local effects of {names} are not. Rescale the "
        "model's output if it is huge, or use local_effects='difference' if its gradient is NaN."
    )


def refuse_passes(run: Run, variables: Array, donors: Array, counted: Array, when: str) -> None:
    """Raise if these passes give a counted row a prediction that cannot be used."""
    link, stage = run.facts.link, Stage(predict_moved)
    predict = run.predictor.without_link().bind(stage, len(donors), donors.shape[2])
    raw = to_host(predict(variables, donors))
    broken = np.asarray(counted & ~np.isfinite(raw).all((0, 2)))
    if broken.any():
        raise ValueError(
            f"The model's prediction is not finite for {np.count_nonzero(broken):,} rows {when}, "
            f"first for row {broken.argmax()}. {_remedy(run.data, broken)}"
        )
    if (outside := outside_domain(raw, link) & counted[:, None]).any():
        domain = "from 0 to 1" if link == "logit" else "of 0 or more"
        raise ValueError(
            f"link={link!r} needs predictions {domain}, but the model gave {raw[outside][0]:.6g} "
            f"{when}. Leave link out if the model's output is already on that scale."
        )


def _remedy(data: Prepared, broken: np.ndarray) -> str:
    variables, gaps = data.layout.variables, {}
    if data.original is not None:
        gaps = dict(zip(variables.names, (c.absent for c in data.original.columns), strict=True))
    elif data.x is not None and data.layout.packing is not None:
        for matrix, columns in zip(data.x, data.layout.packing.columns, strict=True):
            absent = np.isnan(to_host(matrix).astype(float)).T
            gaps |= {variables.column_names[c]: own for c, own in zip(columns, absent, strict=True)}
    # A column is to blame if most of the rows in which it is missing are broken.
    if blamed := [name for name, gap in gaps.items() if 2 * (gap & broken).sum() > gap.sum()]:
        return (
            f"Those rows have missing values in {_checks.listing(blamed)}. Impute them inside the "
            "model, or drop the rows."
        )
    return "Make the model finite over the range of the data, or drop those rows."


def review(run: Run, roots: dict[str, Array], how: Estimation) -> None:
    """Look over the importances of all features, as far as they have values."""
    run.executor.inspect(lambda own: check_range(run, np.stack(list(own.values()))), roots)
    warn_of_skipped_codes(run, run.data.bins)
    if how.local_effects is ByGradient:
        return
    if run.facts.coarsest.itemsize < 4:
        _checks.warn(
            f"The model computes in {run.facts.coarsest}, which is too coarse for the small "
            "differences that local effects are: totals will be inflated. Run it in float32."
        )
    elif run.facts.link is None:
        run.executor.inspect(lambda main: _warn_of_rounding(run, main), roots["main"])


def warn_of_skipped_codes(run: Run, bins: Bins) -> None:
    """Codes of levels may pass for numbers only if each is an edge, so none is interpolated."""
    layout = run.data.layout
    coded = [f for f, variable in enumerate(layout.explained) if variable in run.facts.coded]
    if skipped := [layout.features[f] for f in coded if (to_host(bins.position)[f] % 1).any()]:
        _checks.warn(
            f"The model reads {_checks.listing(skipped)} as categorical, but X holds numbers "
            "there, and the edges skip some of them. Those importances are wrong. List the "
            "columns in categorical."
        )


def check_range(run: Run, roots: np.ndarray) -> None:
    limits, largest = jnp.finfo(run.facts.dtype), float(roots.max())
    if not largest <= float(limits.max):
        raise ValueError(
            f"The importances overflow {run.facts.dtype}. Rescale the model's output, or set "
            "jax_enable_x64."
        )
    size = 0 if run.facts.sample is None else np.nan_to_num(np.abs(run.facts.sample)).max()
    if 0 < max(largest, size) < float(limits.tiny) / float(limits.eps):
        _checks.warn(
            f"The predictions are below {max(largest, size):.1g}, so their differences underflow "
            f"{run.facts.dtype}. Rescale the model's output, or set jax_enable_x64."
        )


def _warn_of_rounding(run: Run, main: np.ndarray) -> None:
    """Warn if rounding errors, summed along a path, could reach 1% of the model's spread."""
    assert run.facts.sample is not None
    dtype, bins = run.facts.coarsest, max(rule.bins for rule in run.data.layout.edge_rules)
    sample = np.nan_to_num(run.facts.sample.astype(float), posinf=0, neginf=0)
    with np.errstate(over="ignore"):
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
