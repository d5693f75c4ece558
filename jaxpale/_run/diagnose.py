"""Say why a result is not finite, or is less precise than it looks."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpale import _checks
from jaxpale._ale.bins import Feature
from jaxpale._ale.local_effects import Predictor, probed_rows
from jaxpale._ale.pairs import moves_to_corners
from jaxpale._data.prepared import Prepared
from jaxpale._engine.devices import to_host
from jaxpale._engine.ops import Array, namespace
from jaxpale._engine.protocol import Jobs
from jaxpale._models.backends import Connection
from jaxpale._models.readout import outside_domain

MOST_SATURATED = 0.01


def predict(run: Connection, model: Any, variables: Array, donors: Array) -> Array:
    """`Predictor.moved`, outside any task."""
    return run.engine.ask(_moved, model, len(donors) * donors.shape[2], variables, donors)


def _moved(predictor: Predictor, variables: Array, donors: Array) -> Array:
    return predictor.moved(variables, donors)


def refuse_job(run: Connection, jobs: Jobs, index: int) -> NoReturn:
    """Predict a feature or a pair again, and raise for what went wrong."""
    job = jax.tree.map(to_host, jobs).job(index, jobs.shapes[index])
    features = [job] if isinstance(job, Feature) else job
    names = " and ".join(repr(run.data.features[feature.index]) for feature in features)
    counted = np.all([feature.bins.bin >= 0 for feature in features], axis=0)
    refuse_passes(run, *moves_to_corners(*features), counted, f"with {names} moved")
    raise ValueError(
        f"The predictions are finite, but the importances of {names} are not. Pass "
        "paths='connected' if the model gives no number for new combinations of values, "
        "local_effects='difference' if its gradient is NaN, or rescale its output if that is huge."
    )


def refuse_passes(
    run: Connection, variables: Array, donors: Array, counted: Array, when: str
) -> None:
    """Raise if these passes give a counted row a prediction that cannot be used."""
    link, raw = run.facts.link, to_host(predict(run, run.model.without_link(), variables, donors))
    broken = np.asarray(counted & ~np.isfinite(raw).all((0, 1)))
    if broken.any():
        raise ValueError(
            f"The model's prediction is not finite for {np.count_nonzero(broken):,} rows {when}, "
            f"first for row {broken.argmax()}. {_remedy(run.data, broken)}"
        )
    if (outside := outside_domain(raw, link) & counted).any():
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
            gaps |= {
                variables.column_names[c]: is_absent
                for c, is_absent in zip(columns, absent, strict=True)
            }
    # A column is to blame if most of the rows in which it is missing are broken.
    if blamed := [name for name, gap in gaps.items() if 2 * (gap & broken).sum() > gap.sum()]:
        return (
            f"Those rows have missing values in {_checks.listing(blamed)}. Impute them inside the "
            "model, or drop the rows."
        )
    return "Make the model finite over the range of the data, or drop those rows."


def review(run: Connection, roots: dict[str, np.ndarray] | None, by_differences: bool) -> None:
    """Look over the importances of all features. They are None if they are traced."""
    if roots is not None:
        check_range(run, np.stack(list(roots.values())))
    if by_differences and run.facts.coarsest.itemsize < 4:
        _checks.warn(
            f"The model computes in {run.facts.coarsest}, which is too coarse for the small "
            "differences that local effects are: totals will be inflated. Run it in float32."
        )
    elif by_differences and roots is not None and run.facts.link is None:
        _warn_of_rounding(run, roots["main"])


def refuse_saturation(run: Connection) -> None:
    """The log of an exact 0 is whatever the dtype's limit makes it, and would decide the result."""
    link, rows = run.facts.link, probed_rows(run.data.layout.rows)
    if link not in ("logit", "log") or run.facts.traced:
        return
    raw = to_host(predict_rows(run, run.model.without_link(), rows))
    weight = None if run.data.weight is None else to_host(run.data.weight)[rows]
    if (share := saturated_share(raw, weight, link)) > MOST_SATURATED:
        raise ValueError(
            f"link={link!r} has no value at exactly {'0 or 1' if link == 'logit' else '0'}, which "
            f"the model predicts for {share:.0%} of the rows. Leave link out, or pass the model's "
            "own scores."
        )


def saturated_share(raw: np.ndarray, weight: Any, link: str = "logit") -> float:
    is_exact = (raw == 0) | (raw == 1) & (link == "logit")
    return float(np.average(is_exact.any(0), weights=weight if np.any(weight) else None))


def predict_rows(run: Connection, model: Any, rows: np.ndarray) -> Array:
    """Predictions for some rows as they stand."""
    return run.engine.ask(_of_rows, model, len(rows), rows.astype(np.int32))


def _of_rows(predictor: Predictor, rows: Int[Array, " rows"]) -> Float[Array, "outputs rows"]:
    xp = namespace(rows)

    def donors_at(some: Array) -> Array:
        return xp.broadcast_to(rows[some, None], (1, len(some), predictor.variables))

    return predictor.assembled(donors_at, xp.ones(len(rows), bool))[:, 0]


def check_range(run: Connection, roots: Array) -> None:
    limits, largest = jnp.finfo(run.facts.dtype), float(roots.max())
    if not largest <= float(limits.max):
        raise ValueError(
            f"The importances overflow {run.facts.dtype}. Rescale the model's output, or set "
            "jax_enable_x64."
        )
    size = 0 if run.facts.sample is None else np.nan_to_num(np.abs(run.facts.sample)).max()
    if 0 < max(largest, size) < float(limits.tiny) / float(limits.eps):
        raise ValueError(
            f"The predictions are below {max(largest, size):.1g}, so their differences underflow "
            f"{run.facts.dtype}. Rescale the model's output, or set jax_enable_x64."
        )


def _warn_of_rounding(run: Connection, main: np.ndarray) -> None:
    """Warn if rounding errors, summed along a path, could reach 1% of the model's spread."""
    assert run.facts.sample is not None
    dtype = run.facts.coarsest
    bins = max((rule.bins for rule in run.data.layout.edge_rules), default=10)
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
