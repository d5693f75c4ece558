"""The options that say what to estimate, checked."""

import itertools
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.edges import AdaptivePairEdges, EdgeRule, QuantileEdges
from jaxpale._ale.pairs import PairShape
from jaxpale._data import pair_shapes
from jaxpale._data.binning import sorted_rows_of
from jaxpale._data.groups import Grid, Slices, locate_groups
from jaxpale._data.per_row import read_clusters
from jaxpale._data.prepared import Layout, Prepared
from jaxpale._data.request import TableOptions
from jaxpale._data.whole import refuse_infinite
from jaxpale._engine.devices import host_device, to_host
from jaxpale._engine.ops import GENERATOR, Array
from jaxpale._paths import read_paths
from jaxpale._paths.rules import PathRule
from jaxpale._regions import Greedy, Limits, Search, Subgroups

MAX_DEPTH, MAX_SUBGROUPS = 4, 50


class Method(NamedTuple):
    """By default, main effects alone."""

    rules: tuple[PathRule, ...] = ()
    center: str | None = None
    by_gradient: bool = False
    replicates: int = 0
    key: Array | None = None
    clusters: Array | None = None
    targets: Array | None = None

    @classmethod
    def checked(
        cls,
        paths: Any = (),
        center: Any = None,
        local_effects: Any = "difference",
        bootstrap: Any = 0,
        key: Any = None,
    ) -> "Method":
        _checks.check_choice("center", center, (None, "optimal", "mean", "path"))
        _checks.check_choice("local_effects", local_effects, ("difference", "gradient"))
        replicates = _checks.check_count("bootstrap", bootstrap, 0, _checks.MAX_REPLICATES)
        if replicates == 1:
            raise ValueError(
                "bootstrap=1 has no spread. Pass 0, or enough replicates, such as 200."
            )
        key = raw_key(key) if replicates else None
        return cls(read_paths(paths), center, local_effects == "gradient", replicates, key)

    def with_clusters(self, clusters: Any, data: Prepared) -> "Method":
        if clusters is not None and not self.replicates:
            raise ValueError("clusters changes standard errors alone. Pass bootstrap=200 as well.")
        return self._replace(clusters=read_clusters(clusters, data))

    @property
    def needs_guides(self) -> bool:
        return any(rule.needs_guides for rule in self.rules)

    @property
    def needs_scores(self) -> bool:
        return any(rule.needs_scores for rule in self.rules)


def read_groups(groups: Any, layout: Layout) -> dict[Hashable, list[int]]:
    """Each group's variables."""
    located = {} if groups is None else locate_groups(groups, layout.variables)
    for name, members in located.items():
        if lacking := [layout.variables.names[v] for v in np.setdiff1d(members, layout.explained)]:
            raise ValueError(
                f"groups[{name!r}] holds {_checks.listing(lacking)}, which features leaves out. "
                "Add them there."
            )
    return {name: members.tolist() for name, members in located.items()}


class GroupPlan(NamedTuple):
    members: dict[Hashable, np.ndarray]  # each group's variables
    grid: Grid | None
    journeys: int
    steps: int
    key: Array
    clusters: Array | None

    def of_sets(self, sets: Sequence[np.ndarray], layout: Layout) -> "GroupPlan":
        """The same journeys for other groups, each named by a tuple of its features."""
        members: Any = {
            tuple(layout.variables.names[member] for member in some): some for some in sets
        }
        return self._replace(members=members, grid=None)

    @property
    def method(self) -> Method:
        """What a run needs to know of it: either may be traced."""
        return Method(key=self.key, clusters=self.clusters)


def read_group_plan(
    data: Prepared, table: TableOptions, *, journeys: Any, steps: Any, key: Any, clusters: Any
) -> GroupPlan:
    """Without `groups`, each feature is one. `journeys` may be a rule for their number."""
    steps = _checks.check_count("steps", steps)
    members = read_members(data.layout, table.groups, table.features)
    if callable(journeys):
        journeys = journeys(data.layout.rows, len(members), steps)
    journeys = _checks.check_count("journeys", journeys, least=2)
    if len(members) * journeys * steps > _checks.MAX_JOURNEY_STEPS:
        raise ValueError(
            f"{len(members):,} groups times {journeys:,} journeys times {steps:,} steps is over "
            f"the limit of {_checks.MAX_JOURNEY_STEPS:,}. Make larger groups, or lower journeys."
        )
    refuse_infinite(data, members.values())
    grid = table.groups.grid if isinstance(table.groups, Slices) else None
    return GroupPlan(members, grid, journeys, steps, raw_key(key), read_clusters(clusters, data))


def read_members(layout: Layout, groups: Any, features: Any) -> dict[Hashable, np.ndarray]:
    variables = layout.variables
    if groups is None:
        is_prepared = features is None and layout.explained
        chosen = layout.explained if is_prepared else variables.explained(features)
        return {variables.names[variable]: np.array([variable]) for variable in chosen}
    if features is not None:
        raise ValueError(
            "groups and features are both given. Pass one, or make each feature a group."
        )
    if not (members := locate_groups(groups, variables)):
        raise ValueError("groups is empty. Name at least one group.")
    return members


def read_key(key: Any) -> jax.Array:
    if key is None or _checks.is_integer(key):
        return jax.random.key(key or 0)
    remedy = "Pass one key, such as jax.random.key(0), or an integer."
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key is a {type(key).__name__}. {remedy}")
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jnp.asarray(key)
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key(key)
    if key.dtype == np.uint32 and key.shape == jax.random.key_data(jax.random.key(0)).shape:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key is an array of {key.dtype} with shape {key.shape}. {remedy}")


def raw_key(key: Any) -> Array:
    """Raw data for our own generator, which can cross between threads and processes."""
    with jax.transfer_guard("allow"), jax.default_device(host_device()):
        typed = read_key(key)
        if typed.dtype != jax.random.key(0, impl=GENERATOR).dtype:
            typed = jax.random.key(jax.random.bits(typed, dtype=jnp.uint32), impl=GENERATOR)
        return jax.random.key_data(typed)


def generator(key: Any) -> np.random.Generator:
    with jax.transfer_guard("allow"), jax.default_device(host_device()):
        return np.random.default_rng(to_host(jax.random.key_data(read_key(key))))


class PairPlan(NamedTuple):
    pairs: np.ndarray  # of features
    shapes: tuple[PairShape, ...]

    def only(self, jobs: Sequence[int]) -> "PairPlan":
        return PairPlan(self.pairs[list(jobs)], tuple(self.shapes[job] for job in jobs))


def read_pair_bins(layout: Layout, pair_bins: Any) -> EdgeRule:
    if pair_bins is None:
        return AdaptivePairEdges(min(max(round(layout.rows ** (1 / 3)), 2), 40))
    return QuantileEdges(_checks.check_count("pair_bins", pair_bins, most=_checks.MAX_PAIR_BINS))


def read_pairs(layout: Layout, pairs: Any, rule: EdgeRule, least: int = 1) -> PairPlan | int:
    """The pairs to compute, or how many to search for."""
    if isinstance(pairs, numbers.Number):
        return _checks.check_count("pairs", pairs, least, _checks.MAX_UNLISTED_PAIRS)
    return plan_pairs(layout, _all_pairs(layout) if pairs is None else _listed(layout, pairs), rule)


def plan_pairs(layout: Layout, pairs: Sequence[Sequence[int]], rule: EdgeRule) -> PairPlan:
    shapes = pair_shapes(layout, rule)
    # One orientation for each pair, so that swapping it gives an exact transpose.
    pairs = [sorted(pair, key=lambda f: (shapes[f].family, layout.explained[f])) for pair in pairs]
    for first, second in pairs:
        if shapes[first].bins * shapes[second].bins > _checks.MAX_CELLS:
            raise ValueError(
                f"The pair {layout.features[first]!r}, {layout.features[second]!r} has over "
                f"{_checks.MAX_CELLS:,} cells. Merge rare levels, or leave it out of pairs."
            )
    of_pairs = tuple(PairShape(shapes[first], shapes[second]) for first, second in pairs)
    return PairPlan(np.array(pairs, np.int32).reshape(-1, 2), of_pairs)


def _all_pairs(layout: Layout) -> list[tuple[int, ...]]:
    features = len(layout.explained)
    if features < 2:
        raise ValueError("There is one feature, so no pair. Pass two or more in features.")
    if (count := features * (features - 1) // 2) > _checks.MAX_UNLISTED_PAIRS:
        raise ValueError(
            f"{features:,} features make {count:,} pairs, over the limit of "
            f"{_checks.MAX_UNLISTED_PAIRS:,}. Pass pairs=10 for the strongest ten, choose "
            "features, or list the pairs that you want."
        )
    return list(itertools.combinations(range(features), 2))


def _listed(layout: Layout, pairs: Any) -> list[tuple[int, ...]]:
    listed = []
    for pair in _checks.as_list(pairs):
        sides = [layout.variables.locate_all("pairs", [key]) for key in _checks.as_list(pair)]
        both = [
            features
            for features in itertools.product(*sides)
            if len(features) == len(set(features)) == 2
        ]
        if not both:
            raise ValueError(
                f"pairs holds {pair!r}. Pass a list of pairs of different features, such as "
                "[('a', 'b')]."
            )
        if not set(itertools.chain(*both)) <= set(layout.explained):
            raise ValueError(f"pairs holds {pair!r}, which is not within features. Add it there.")
        listed += [tuple(sorted(map(layout.explained.index, features))) for features in both]
    if not listed:
        raise ValueError("pairs is empty. List at least one pair, or leave it out for all.")
    return list(dict.fromkeys(listed))


def read_limits(max_depth: Any, min_share: Any, min_gain: Any) -> Limits:
    if not (isinstance(min_share, numbers.Real) and 0 < float(min_share) <= 0.5):
        raise ValueError(f"min_share={min_share!r} is not in (0, 0.5]. Pass a share, such as 0.05.")
    if not (isinstance(min_gain, numbers.Real) and 0 <= float(min_gain) <= 1):
        raise ValueError(f"min_gain={min_gain!r} is not in [0, 1]. Pass a share, such as 0.05.")
    depth = _checks.check_count("max_depth", max_depth, least=0, most=MAX_DEPTH)
    return Limits(depth, float(min_share), float(min_gain))


def read_search(
    data: Prepared, by: Any, limits: Limits, among: Sequence[int] | None = None
) -> Search:
    """`among` has the variables that a search may split on; by default all."""
    assert data.original is not None and data.scored is not None
    columns, order = data.original.columns, to_host(data.scored.scores.order)
    if by is None:
        allowed = np.flatnonzero(to_host(data.scored.may_follow)).tolist()
        allowed = allowed if among is None else sorted(set(allowed).intersection(among))
        orders = {variable: order[variable].astype(int) for variable in allowed}
        return Greedy(columns, orders, limits)
    if not isinstance(by, Hashable):
        raise TypeError(
            f"by is a {type(by).__name__}. Name one column of X, or pass the subgroups as a column."
        )
    column = columns[variable := data.layout.variables.locate("by", by)]
    if column.fault is not None:
        raise column.fault
    if len(column.labels or ()) > MAX_SUBGROUPS:
        raise ValueError(
            f"by={by!r} has {len(column.labels or ()):,} levels, over the limit of "
            f"{MAX_SUBGROUPS}. Merge rare levels, or leave by out to search."
        )
    return Subgroups(variable, column, sorted_rows_of(column, None))
