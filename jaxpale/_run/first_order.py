"""The driver for single features: ask for local effects, and turn them into importances."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxpale._ale import bootstrap, norm, safe_sqrt, variances
from jaxpale._ale.bins import Feature, Shape
from jaxpale._ale.local_effects import ByDifferences, ByGradient, LocalEffects, Predictor
from jaxpale._data.prepared import features_of
from jaxpale._engine.ops import Array, for_each, namespace, pytree, remember, static, stop_gradient
from jaxpale._engine.protocol import Cost, Summaries, Task
from jaxpale._options import Method
from jaxpale._paths.rules import PathRule
from jaxpale._results.importance import preferred_rule
from jaxpale._run import Run, diagnose

Answers = tuple[LocalEffects, list[PyTree]]  # and what each path rule asked for


class Estimate(NamedTuple):
    """In the units of the prediction. In a bootstrap, the second axis has the replicates."""

    curve: Float[Array, "outputs ... edges"]
    roots: dict[str, Array]  # of the variances: "main", each rule's total, and "interaction"
    overall: dict[str, Array]  # the same for all outputs together, on an axis of one


class Summary(NamedTuple):
    estimate: Estimate
    stderr: Estimate | None
    gaps: dict[str, Float[Array, "outputs paths edges"]]  # of each rule's paths from the curve
    curve_replicates: Float[Array, "outputs replicates edges"] | None
    counts: Float[Array, " edges"]
    finite: Any
    local_effects: Float[Array, "outputs members"] | None = None
    unevenness: Float[Array, " outputs"] | None = None  # the local effects' summed deviations
    unpinned: Float[Array, " outputs"] | None = None  # the interaction, on the scale of pairs


@pytree
class Estimator:
    """A `Method`, with the arrays that it needs on one run."""

    local_effects: ByDifferences | ByGradient
    rules: tuple[PathRule, ...]
    draws: bootstrap.Draws | None
    center: str = static()
    keeps_paths: bool = static()
    keeps_replicates: bool = static()


def ask(predictor: Predictor, feature: Feature, how: Estimator) -> Answers:
    """All that needs the model."""
    return how.local_effects(predictor, feature), [
        rule.ask(predictor, feature) for rule in how.rules
    ]


def summarise(answers: Answers, feature: Feature, how: Estimator) -> Summary:
    """Arrays in, arrays out, on NumPy or JAX."""
    return _summary(answers[0], feature, _fixed(answers, feature, how), how)


def summarise_and_keep(answers: Answers, feature: Feature, how: Estimator) -> Summary:
    """The same with what the searches for regions and partners read, on the host."""
    local, fixed = answers[0], _fixed(answers, feature, how)
    unpinned = estimate(local, feature, fixed, dataclasses.replace(how, center="path"))
    return _summary(local, feature, fixed, how)._replace(
        local_effects=local.rescaled(local.values),
        unevenness=local.rescaled(safe_sqrt(local.variance).sum(-1)),
        unpinned=unpinned.roots.get("interaction"),
    )


def _fixed(answers: Answers, feature: Feature, how: Estimator) -> list[PyTree]:
    """What each rule holds fixed in a bootstrap."""
    both = zip(how.rules, answers[1], strict=True)
    return [remember(_by_output(rule.fix, answers[0], feature, own)) for rule, own in both]


def _summary(local: LocalEffects, feature: Feature, fixed: list[PyTree], how: Estimator) -> Summary:
    found = estimate(local, feature, fixed, how)
    gaps, stderr, replicates = {}, None, None
    for rule, own in zip(how.rules, fixed, strict=True) if how.keeps_paths else ():
        gaps[rule.name] = local.rescaled(
            _along_paths(variances.gaps_from_the_curve, rule, local, feature, own, how)
        )
    if how.draws is not None:
        held, fixed, centre = stop_gradient((local, fixed, found))
        reweighted = functools.partial(held.reweighted, feature)
        stderr = bootstrap.standard_errors(
            lambda weight: estimate(reweighted(weight), feature, fixed, how), centre, how.draws
        )
        if how.keeps_replicates:
            replicates = bootstrap.replicates_of(lambda w: _curve(reweighted(w)), how.draws)
    return Summary(found, stderr, gaps, replicates, feature.counts(), local.finite.all())


def estimate(
    local: LocalEffects, feature: Feature, fixed: list[PyTree], how: Estimator
) -> Estimate:
    """The curve, the main importance, and each rule's total as main plus its interaction."""
    main = variances.main_importance(local.means, local.rows)
    beyond = {
        rule.name: _along_paths(variances.interaction, rule, local, feature, own, how)
        for rule, own in zip(how.rules, fixed, strict=True)
    }
    found = {"main": main} | {name: main + own for name, own in beyond.items()}
    if beyond:
        found["interaction"] = beyond[preferred_rule(beyond)]
    roots = {name: local.rescaled(safe_sqrt(variance)) for name, variance in found.items()}
    overall = {name: norm(own, axis=0)[None] for name, own in roots.items() if len(own) > 1}
    return Estimate(_curve(local), roots, overall)


def _curve(local: LocalEffects) -> Array:
    return local.rescaled(variances.centred_curve(local.means, local.rows))


def _along_paths(
    measure: Callable[..., Array],
    rule: PathRule,
    local: LocalEffects,
    feature: Feature,
    fixed: PyTree,
    how: Estimator,
) -> Array:
    def of_output(one: LocalEffects, feature: Feature, own: PyTree) -> Array:
        return measure(rule.steps(one, feature, own), one.rows, feature.bins, how.center)

    return _by_output(of_output, local, feature, fixed)


def _by_output(
    function: Callable[..., PyTree], local: LocalEffects, feature: Feature, own: PyTree
) -> PyTree:
    """Each output has paths of its own."""

    def one(output: Array) -> PyTree:
        return function(local.of_output(output), feature, jax.tree.map(lambda a: a[output], own))

    return for_each(one, namespace(local.values).arange(len(local.values)))


def estimator_for(
    run: Run, method: Method, keeps_paths: bool = False, keeps_replicates: bool = False
) -> Estimator:
    rules = tuple(rule.for_table(run.data, run.facts.traced) for rule in method.rules)
    local_effects = _by_gradient(run) if method.by_gradient else ByDifferences()
    rules, draws = run.engine.place(rules), _draws(run, method)
    return Estimator(local_effects, rules, draws, method.center, keeps_paths, keeps_replicates)


def run_features(
    run: Run, how: Estimator, summarise: Callable[..., PyTree] = summarise
) -> Summaries:
    cost = functools.partial(_cost, run, how)
    summaries = run.map(Task("effects", ask, summarise, features_of(run.data), how), cost)
    diagnose.warn_of_skipped_codes(run, run.data.bins)
    roots = None if run.facts.traced else summaries.stacked(lambda own: own.estimate.roots)
    diagnose.review(run, roots, by_differences=isinstance(how.local_effects, ByDifferences))
    return summaries


def _by_gradient(run: Run) -> ByGradient:
    slopes, layout = run.slopes(), run.data.layout
    assert layout.packing is not None
    real = np.array([jnp.issubdtype(dtype, jnp.floating) for dtype in layout.packing.kinds])
    column = np.array(layout.variables.first_columns, np.int32)
    return ByGradient(slopes, np.where(real[layout.packing.matrix_of_column[column]], column, -1))


def _draws(run: Run, method: Method) -> bootstrap.Draws | None:
    if method.key is None:
        return None
    layout, key = run.data.layout, run.engine.place(method.key)
    cells = max(_cells(layout.rows, shape) for shape in set(layout.shapes))
    at_once = bootstrap.batch_size(method.replicates, cells)
    draws = bootstrap.Draws(key, run.data.weight, layout.rows, method.replicates, at_once)
    # The caller's program should not grow with the replicates.
    return draws if run.facts.traced else run.engine.compute(bootstrap.drawn_once, draws)


def _cells(rows: int, shape: Shape) -> int:
    return max(rows * (shape.visits - 1), shape.bins * shape.paths)


def _cost(run: Run, how: Estimator, shape: Shape) -> Cost:
    layout, outputs = run.data.layout, len(run.facts.outputs)
    cells, rows = _cells(layout.rows, shape), layout.rows * shape.visits
    scratch = 128 * cells + 16 * outputs * (rows + 2 * cells)
    if how.draws is not None:
        scratch += 8 * outputs * how.draws.replicates * shape.bins
        scratch += (96 + 16 * outputs) * cells * how.draws.at_once
    return Cost((rows,), scratch).plus(*(rule.cost(layout, shape, outputs) for rule in how.rules))
