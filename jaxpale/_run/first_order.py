"""The driver for single features: ask for local effects, and turn them into importances."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, Real

from jaxpale._ale import bootstrap, norm, safe_sqrt, variances
from jaxpale._ale.bins import Feature, Shape
from jaxpale._ale.local_effects import ByDifferences, ByGradient, LocalEffects, Predictor
from jaxpale._data.prepared import features_of
from jaxpale._data.site import MOST_IN_FITS, MOST_IN_PLANS
from jaxpale._engine.numpy_engine import NumpyEngine
from jaxpale._engine.ops import Array, for_each, namespace, pytree, remember, static, stop_gradient
from jaxpale._engine.protocol import Cost, Summaries, Task
from jaxpale._options import Method
from jaxpale._paths.guide_effects import GuideEffects, ask_guides
from jaxpale._paths.guided import Guided
from jaxpale._paths.rules import Clues, PathRule
from jaxpale._plans.features import Planner
from jaxpale._plans.scores import Sample, ScoredTable
from jaxpale._results.importance import preferred_rule
from jaxpale._run import Run, diagnose
from jaxpale._run.rough import rough_variables, with_nan_where_rough

Fixed = dict[str, PyTree]  # what each path rule holds fixed in a bootstrap


class Answers(NamedTuple):
    local: LocalEffects
    chord: Float[Array, "outputs probed"]
    guides: GuideEffects | None
    counts: Real[Array, " edges"]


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
    chord: Float[Array, "outputs probed"]
    within_bins: Float[Array, " outputs"]  # the local effects' deviation there
    local_effects: Float[Array, "outputs members"] | None = None
    unevenness: Float[Array, " outputs"] | None = None  # the local effects' summed deviations
    unpinned: Float[Array, " outputs"] | None = None  # the interaction, on the scale of pairs


@pytree
class Estimator:
    """A `Method`, with the arrays that it needs on one run."""

    planner: Planner
    table: ScoredTable | None
    local_effects: ByDifferences | ByGradient
    rules: tuple[PathRule, ...]
    draws: bootstrap.Draws | None
    center: str | None = static()
    keeps_paths: bool = static()
    keeps_replicates: bool = static()


def ask(predictor: Predictor, feature: Feature, how: Estimator) -> Answers:
    """Have the rows of the feature's plan predicted."""
    plan = how.planner.plan(feature)
    guides = None if plan.guides is None else ask_guides(predictor, plan.guides)
    values, chord = how.local_effects(predictor, feature, plan.donors)
    local = LocalEffects.among(plan.members, plan.rows, feature, values)
    return Answers(local, chord, guides, plan.counts)


def summarise(answers: Answers, feature: Feature, how: Estimator) -> Summary:
    """Arrays in, arrays out, on NumPy or JAX."""
    return _summary(answers, feature, _fixed(answers, feature, how), how)


def summarise_and_keep(answers: Answers, feature: Feature, how: Estimator) -> Summary:
    """The same with what the searches for regions and partners read, on the host."""
    local, fixed = answers.local, _fixed(answers, feature, how)
    unpinned = estimate(local, feature, fixed, dataclasses.replace(how, center="path"))
    return _summary(answers, feature, fixed, how)._replace(
        local_effects=local.rescaled(local.values),
        unevenness=local.rescaled(safe_sqrt(local.variance).sum(-1)),
        unpinned=unpinned.roots.get("interaction"),
    )


def _fixed(answers: Answers, feature: Feature, how: Estimator) -> Fixed:
    """Guides may carry the curve whatever the rules are."""
    local, guides = answers.local, answers.guides
    rules = {rule.name: rule for rule in (*how.rules, *([] if guides is None else [Guided()]))}

    def fix(rule: PathRule, output: Array) -> PyTree:
        clues = Clues(how.table, None if guides is None else guides.of_output(output))
        return rule.fix(local.of_output(output), feature, clues)

    outputs = namespace(local.values).arange(len(local.values))
    return {
        name: remember(for_each(functools.partial(fix, rule), outputs))
        for name, rule in rules.items()
    }


def _summary(answers: Answers, feature: Feature, fixed: Fixed, how: Estimator) -> Summary:
    local = answers.local
    found = estimate(local, feature, fixed, how)
    gaps, stderr, replicates = {}, None, None
    for rule in how.rules if how.keeps_paths else ():
        along = _along_paths(variances.gaps_from_the_curve, rule, local, feature, fixed, how)
        gaps[rule.name] = local.rescaled(along)
    if how.draws is not None:
        held, fixed, centre = stop_gradient((local, fixed, found))

        def drawn(weight: Array, how: Estimator = how) -> Estimate:
            return estimate(held.reweighted(feature, weight), feature, fixed, how)

        stderr = bootstrap.standard_errors(drawn, centre, how.draws)
        if how.keeps_replicates:
            no_paths = dataclasses.replace(how, rules=())
            replicates = bootstrap.replicates_of(
                lambda weight: drawn(weight, no_paths).curve, how.draws
            )
    finite = ~namespace(found.curve).isnan(sum(found.roots.values())).any()
    within_bins = local.rescaled(safe_sqrt(local.variance @ local.rows.share))
    return Summary(
        found, stderr, gaps, replicates, answers.counts, finite, answers.chord, within_bins
    )


def estimate(local: LocalEffects, feature: Feature, fixed: Fixed, how: Estimator) -> Estimate:
    """The curve, the main importance, and each rule's total as main plus its interaction."""
    steps = local.means
    if feature.shape.may_be_carried:
        steps = _by_output(Guided().curve_steps, local, feature, fixed[Guided.name])
    main = variances.main_variance(steps, local.rows)
    beyond = {
        rule.name: _along_paths(variances.interaction, rule, local, feature, fixed, how)
        for rule in how.rules
    }
    found = {"main": main} | {name: main + excess for name, excess in beyond.items()}
    if beyond:
        found["interaction"] = beyond[preferred_rule(beyond)]
    roots = {name: local.rescaled(safe_sqrt(variance)) for name, variance in found.items()}
    overall = {name: norm(root, axis=0)[None] for name, root in roots.items() if len(root) > 1}
    return Estimate(local.rescaled(variances.centred_curve(steps, local.rows)), roots, overall)


def _along_paths(
    measure: Callable[..., Array],
    rule: PathRule,
    local: LocalEffects,
    feature: Feature,
    fixed: Fixed,
    how: Estimator,
) -> Array:
    def of_output(one: LocalEffects, feature: Feature, held: PyTree) -> Array:
        return measure(
            rule.steps(one, feature, held), one.rows, feature.bins, rule.center(how.center)
        )

    return _by_output(of_output, local, feature, fixed[rule.name])


def _by_output(
    function: Callable[..., PyTree], local: LocalEffects, feature: Feature, held: PyTree
) -> PyTree:
    """Each output has paths of its own."""

    def one(output: Array) -> PyTree:
        return function(local.of_output(output), feature, jax.tree.map(lambda a: a[output], held))

    return for_each(one, namespace(local.values).arange(len(local.values)))


class MainEffects(NamedTuple):
    run: Run  # on the table as it was explained in the end
    how: Estimator
    summaries: Summaries


def run_features(
    run: Run,
    method: Method,
    summarise: Callable[..., PyTree] = summarise,
    *,
    keeps_paths: bool = False,
    keeps_replicates: bool = False,
) -> MainEffects:
    """If some features turn out to be rough, the table is explained again with their levels."""
    local_effects = _by_gradient(run) if method.by_gradient else ByDifferences()

    def explained(run: Run) -> MainEffects:
        rules = tuple(rule.for_table(run.site) for rule in method.rules)
        planner, rules = run.engine.place((_planner(run, method), rules))
        draws = draws_for(run, method, max(_cells(run, shape) for shape in run.data.layout.shapes))
        how = Estimator(
            planner,
            run.data.scored,
            local_effects,
            rules,
            draws,
            method.center,
            keeps_paths,
            keeps_replicates,
        )
        task = Task("effects", ask, summarise, features_of(run.data), how)
        return MainEffects(run, how, run.map(task, functools.partial(_cost, run, how)))

    found = explained(run)
    if run.facts.traced:
        found = found._replace(summaries=with_nan_where_rough(run, found.summaries))
    elif rough := rough_variables(run, found.summaries):
        found = explained(run.changed(rough=rough))
    roots = None if run.facts.traced else found.summaries.stacked(lambda part: part.estimate.roots)
    diagnose.review(run, roots, by_differences=not method.by_gradient)
    return found


def _planner(run: Run, method: Method) -> Planner:
    """With the plans made beforehand, or else the guides' fits, as far as they can be kept."""
    site, layout, features = run.site, run.table.layout, features_of(run.table)
    planner = Planner(guides_all=method.needs_guides)
    shapes, sizes = set(layout.shapes), (layout.rows, len(layout.variables.names))
    key = layout.explained, planner.guides_all
    if any(map(planner.has_guides, shapes)):
        scored = run.table.scored
        assert scored is not None
        sample = site.compute(Sample.of, scored.scores, run.table.weight)
        planner = dataclasses.replace(planner, table=scored, sample=sample)
        size = max(planner.size_of_a_fit(shape, *sizes) for shape in shapes)
        fits = site.make_all(("fits", key), Planner.fit, features, planner, size, MOST_IN_FITS)
        planner = dataclasses.replace(planner, fits=fits)
    if isinstance(run.engine, NumpyEngine):  # which plans while the model runs, in exact shapes
        return planner
    size = max(planner.size_of_a_plan(shape, *sizes) for shape in shapes)
    plans = site.make_all(("plans", key), Planner.plan, features, planner, size, MOST_IN_PLANS)
    return planner if plans is None else Planner(planner.guides_all, plans=plans)


def _by_gradient(run: Run) -> ByGradient:
    slopes, layout = run.slopes(), run.data.layout
    assert layout.packing is not None
    real = np.array([jnp.issubdtype(dtype, jnp.floating) for dtype in layout.packing.kinds])
    column = np.array(layout.variables.first_columns, np.int32)
    has_slopes = real[layout.packing.matrix_of_column[column]]
    has_slopes[list(layout.variables.joined)] = False
    return ByGradient(slopes, np.where(has_slopes, column, -1))


def draws_for(run: Run, method: Method, cells: int) -> bootstrap.Draws | None:
    if method.key is None:
        return None
    layout, key = run.data.layout, run.engine.place(method.key)
    at_once = bootstrap.batch_size(method.replicates, cells)
    weight, clusters = run.data.weight, run.engine.place(method.clusters)
    draws = bootstrap.Draws(key, weight, clusters, layout.rows, method.replicates, at_once)
    # The caller's program should not grow with the replicates.
    return draws if run.facts.traced else run.engine.compute(bootstrap.drawn_once, draws)


def _cells(run: Run, shape: Shape) -> int:
    members = run.data.layout.rows * (shape.visits - 1)
    return max(members, shape.bins * max(shape.paths, shape.guides))


def _cost(run: Run, how: Estimator, shape: Shape) -> Cost:
    layout, outputs = run.data.layout, len(run.facts.outputs)
    cells, rows = _cells(run, shape), layout.rows * shape.visits
    scratch = 128 * cells + 16 * outputs * (rows + 2 * cells)
    if how.draws is not None:
        scratch += 8 * outputs * how.draws.replicates * shape.bins
        scratch += (96 + 16 * outputs) * cells * how.draws.at_once
    guides = how.planner.cost_of_guides(shape, layout.rows, len(layout.variables.names), outputs)
    of_rules = (rule.cost(layout, shape, outputs) for rule in how.rules)
    return Cost((rows, *how.local_effects.further_questions(shape, layout.rows)), scratch).plus(
        guides, *of_rules
    )
