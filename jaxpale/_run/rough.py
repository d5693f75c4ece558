"""Find the numeric features whose effects swing within their bins, as codes and cycles do."""

import jax
import numpy as np
from jaxtyping import Bool

from jaxpale._ale import safe_divide
from jaxpale._ale.edges import AdaptiveEdges
from jaxpale._ale.local_effects import probed_rows
from jaxpale._checks import listing
from jaxpale._engine.ops import Array, namespace, stop_gradient
from jaxpale._engine.protocol import Block, Summaries
from jaxpale._run import Run, diagnose

OF_MAIN, OF_PREDICTION = 0.5, 0.25
OF_SPREAD_IN_BINS, NEGLIGIBLE = 1.25, 0.02  # the second is of the prediction's deviation


def rough_variables(run: Run, summaries: Summaries) -> frozenset[int]:
    layout = run.data.layout
    if not _may_be_rough(run).any() or not np.isfinite(summaries.stacked(lambda s: s.chord)).any():
        return frozenset()
    with np.errstate(all="ignore"):
        rough = frozenset(np.compress(_are_rough(run, summaries), layout.explained).tolist())
    if rough and run.table.reread is None:
        names = [layout.variables.names[variable] for variable in sorted(rough)]
        raise ValueError(
            f"The effects of {listing(names)} swing within their bins, as those of codes do. This "
            "prepared data has been through a JAX transformation, so it cannot be binned again. "
            "Pass what jaxpale.prepare returned."
        )
    return rough


def with_nan_where_rough(run: Run, summaries: Summaries) -> Summaries:
    """A traced call cannot bin a feature again, and its numbers would be plausible but wrong."""
    if not _may_be_rough(run).any():
        return summaries
    are_rough = _are_rough(run, summaries)
    xp = namespace(are_rough)

    def of_block(block: Block) -> Block:
        summary, is_rough = block.summaries, are_rough[block.jobs]

        def blanked(values: Array) -> Array:
            return xp.where(is_rough.reshape(-1, *[1] * (values.ndim - 1)), np.nan, values)

        estimate, stderr = jax.tree.map(blanked, (summary.estimate, summary.stderr))
        summary = summary._replace(
            estimate=estimate, stderr=stderr, finite=summary.finite & ~is_rough
        )
        return block._replace(summaries=summary)

    return Summaries([of_block(block) for block in summaries.blocks])


def _may_be_rough(run: Run) -> Bool[np.ndarray, " features"]:
    """Edges that were asked for are kept."""
    layout = run.data.layout
    features = zip(layout.edge_rules, layout.labels, strict=True)
    is_adaptive = [isinstance(rule, AdaptiveEdges) and labels is None for rule, labels in features]
    return np.array(is_adaptive) & (layout.level_rule != "paper")


def _are_rough(run: Run, summaries: Summaries) -> Bool[Array, " features"]:
    """A feature is *rough* if rows' own predictions lie far from the chords across their bins.

    The deviation of that gap must exceed half the feature's main importance. It must also exceed a
    quarter of the prediction's deviation, or else the spread of the local effects in a bin. For in
    a forest each row has a roughness of its own, whereas a code's is the same for all.
    """
    chord, main, within_bins = stop_gradient(
        summaries.stacked(lambda s: (s.chord, s.estimate.roots["main"], s.within_bins))
    )
    rows = probed_rows(run.data.layout.rows)
    predicted = stop_gradient(run.engine.fetch(diagnose.predict_rows(run, run.model, rows)))
    xp = namespace(predicted, chord)
    weight = xp.isfinite(predicted).all(0).astype(float)
    if run.data.weight is not None:
        weight *= run.engine.fetch(run.data.weight)[rows]
    values = xp.concatenate([predicted[None], predicted[None] - chord]).astype(float)
    values = xp.where(xp.isfinite(values), values, 0)
    with jax.default_matmul_precision("highest"):
        mean = safe_divide(values @ weight, weight.sum())
        deviations = xp.sqrt(safe_divide((values - mean[..., None]) ** 2 @ weight, weight.sum()))
    spread, gap = deviations[0], deviations[1:]
    is_shared = gap > xp.maximum(OF_SPREAD_IN_BINS * within_bins, NEGLIGIBLE * spread[None])
    is_rough = (gap > OF_MAIN * main) & ((gap > OF_PREDICTION * spread[None]) | is_shared)
    return is_rough.any(1) & _may_be_rough(run)
