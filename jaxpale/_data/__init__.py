"""From the user's table to edges, members and positions."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpale._ale.bins import Bins, Features, Shape
from jaxpale._ale.edges import EdgeRule
from jaxpale._checks import listing
from jaxpale._data.binning import bin_column, sorted_rows_of
from jaxpale._data.circles import may_hold_circles
from jaxpale._data.dummies import may_hold_dummies
from jaxpale._data.prepare import bin_features, prepare_concrete, prepare_traced
from jaxpale._data.prepared import Labels, Layout, Prepared
from jaxpale._data.request import Request, TableOptions, read_request
from jaxpale._data.site import Site
from jaxpale._data.sources import open_source
from jaxpale._engine import progress
from jaxpale._engine.devices import devices_of, is_accelerator, is_staging, is_traced
from jaxpale._engine.jax_engine import JaxEngine
from jaxpale._engine.mesh import explicit_mesh
from jaxpale._engine.ops import set_at
from jaxpale._engine.protocol import Engine


def read_table(
    X: Any,
    options: TableOptions,
    *,
    with_scores: bool = True,
    with_guides: bool = False,
    keep: bool = False,
    on_host: bool = False,
) -> Prepared:
    """`with_scores` adds what connected and guided paths need. `keep` copies X."""
    if isinstance(X, Prepared):
        given = [name for name, value in options._asdict().items() if value is not None]
        if late := [name for name in given if name not in ("features", "groups", "pairs", "by")]:
            raise ValueError(
                f"X is already prepared, so it is too late for {listing(late)}. Pass data "
                "options to jaxpale.prepare."
            )
        return _with_features(X, options.features) if "features" in given else X
    progress.say("sorting the table")
    if is_traced((X, options.sample_weight)):
        request = read_request(open_source(X, fetch=False), options)
        return prepare_traced(
            request, JaxEngine(None, explicit_mesh((X, request.weight))), with_guides
        )
    origin = origin_of(X)
    if not on_host and can_stay_on_its_device(X, options):
        request = read_request(open_source(X, fetch=False), options)
        data = prepare_traced(request, JaxEngine(None if is_staging() else origin), with_guides)
        if not is_traced(data) and not jax.device_get(data.bins.usable).all():
            return _reread(request, origin)  # which says what is wrong
    else:
        source = open_source(X, missing=options.missing)
        request = read_request(source.copy() if keep else source, options)
        data = prepare_concrete(request, with_scores)
    return _rereadable(data, request, origin)


def _rereadable(data: Prepared, request: Request, origin: jax.Device | None) -> Prepared:
    reread = functools.partial(_reread, request, origin)
    return dataclasses.replace(data, reread=reread, origin=origin)


def _with_features(data: Prepared, features: Any) -> Prepared:
    layout, chosen = data.layout, data.layout.variables.explained(features)
    if lacking := [
        layout.variables.names[variable] for variable in chosen if variable not in layout.explained
    ]:
        raise ValueError(
            f"features holds {listing(lacking)}, which X was not prepared for. Add them to the "
            "features of jaxpale.prepare."
        )
    kept = [layout.explained.index(variable) for variable in chosen]
    by_feature = "explained", "shapes", "labels", "edge_rules"
    entries: Any = {
        name: tuple(getattr(layout, name)[feature] for feature in kept) for name in by_feature
    }
    site = Site(data, JaxEngine(None, explicit_mesh(data)), is_traced(data))
    return dataclasses.replace(
        data,
        bins=site.compute(_some, data.bins, kept=tuple(kept), of=layout.explained),
        shown={new: data.shown[old] for new, old in enumerate(kept) if old in data.shown},
        layout=layout._replace(**entries),
        reread=data.reread and functools.partial(data.reread, explained=chosen),
    )


def _some(bins: Bins, kept: tuple[int, ...], of: tuple[int, ...]) -> Bins:
    """`of` has the features that `bins` has, and so tells one such call from another."""
    return jax.tree.map(lambda leaf: leaf[np.array(kept)], bins)


def origin_of(X: Any) -> jax.Device | None:
    held = devices_of(X)
    return held.pop() if len(held) == 1 else None


def can_stay_on_its_device(X: Any, options: TableOptions) -> bool:
    """Whether it is a table of numbers on an accelerator. Levels and displays need the host."""
    leaves, origin = jax.tree.leaves(X), origin_of(X)
    return (
        origin is not None
        and is_accelerator(origin)
        and all(isinstance(leaf, jax.Array) and leaf.dtype != bool for leaf in leaves)
        and not (isinstance(X, list | tuple) and all(leaf.ndim == 1 for leaf in leaves))
        and options.categorical is options.one_hot is options.display is None
        and not options.encoded
        and not may_hold_dummies(X, options.feature_names)
        and not (options.encoded is None and may_hold_circles(open_source(X, fetch=False)))
    )


def _reread(
    request: Request, origin: jax.Device | None, followers: Any = None, **changes: Any
) -> Prepared:
    if devices_of(request.source.native):
        source = open_source(request.source.native)
        source.key_orders = request.source.key_orders
        changes["source"] = source
    changes["categorical"] = request.categorical | changes.get("categorical", frozenset())
    request = request._replace(**changes)
    request = request.with_followers(dict(followers)) if followers else request
    return _rereadable(prepare_concrete(request, with_scores=True), request, origin)


def pair_shapes(layout: Layout, rule: EdgeRule) -> tuple[Shape, ...]:
    def coarse(shape: Shape, labels: Labels) -> Shape:
        bins = shape.bins if labels or shape.is_rough else rule.bins
        return shape._replace(
            bins=bins, paths=1, intended=rule.bins, guides=0, may_be_carried=False
        )

    return tuple(map(coarse, layout.shapes, layout.labels))


def coarser_features(data: Prepared, rule: EdgeRule, engine: Engine) -> Features:
    """The features for pairs: the numeric ones' edges are placed by `rule`, with no spur."""
    layout, original, shapes = data.layout, data.original, pair_shapes(data.layout, rule)
    if original is None or is_traced(data):
        bins = engine.compute(_rebin, engine.place(data), rule=rule)
    else:
        bins = _resized(jax.tree.map(np.array, jax.device_get(data.bins)), shapes)
        for feature in _numeric(layout):
            column, weight = original.columns[layout.explained[feature]], original.weight
            order, edges = sorted_rows_of(column, weight), bins.donor.shape[1]
            rebinned = bin_column(column, order, weight, original.weight_eps, rule, edges, False)
            for stacked, leaf in zip(bins, rebinned, strict=True):
                stacked[feature] = leaf
            bins.bin[bins.bin >= bins.spur[:, None]] = -1  # the spurs of rough features
    bins = engine.place(layout.numbered(bins))
    return Features(bins, data.weight, layout.within_bin, shapes)


def _numeric(layout: Layout) -> list[int]:
    both = enumerate(zip(layout.labels, layout.shapes, strict=True))
    return [feature for feature, (labels, shape) in both if labels is None and not shape.is_rough]


def _resized(bins: Bins, shapes: tuple[Shape, ...]) -> Bins:
    kept = np.minimum(np.arange(max(shape.bins for shape in shapes) + 1), bins.donor.shape[1] - 1)
    return bins._replace(donor=bins.donor[:, kept], offset=bins.offset[:, kept])


def _rebin(data: Prepared, rule: EdgeRule) -> Bins:
    assert data.x is not None and data.scored is not None
    old, numeric = _resized(data.bins, pair_shapes(data.layout, rule)), _numeric(data.layout)
    if not numeric:
        return old
    rules, edges = dict.fromkeys(numeric, rule), old.donor.shape[1]
    order = data.scored.scores.order
    new = bin_features(data.layout, data.x, order, data.weight, rules, edges, False, data.shown)
    bins = jax.tree.map(lambda a, b: set_at(a, np.array(numeric), b), old, new)
    return bins._replace(usable=data.bins.usable)
