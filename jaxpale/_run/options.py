"""The options that say what to estimate, checked, and what that will cost."""

import itertools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpale import _checks
from jaxpale._ale import bootstrap
from jaxpale._ale.bins import Shape
from jaxpale._ale.differences import passes_of
from jaxpale._ale.edges import AdaptivePairEdges, EdgeRule, QuantileEdges
from jaxpale._ale.feature import Plan
from jaxpale._ale.second_order import PairShapes
from jaxpale._data.names import as_list
from jaxpale._data.prepare import pair_shapes
from jaxpale._data.prepared import Layout
from jaxpale._engine.arrays import Array
from jaxpale._engine.executors import Stage
from jaxpale._engine.tuning import Cost
from jaxpale._models.connect import Needs
from jaxpale._models.predictor import Run
from jaxpale._paths.registry import read_paths
from jaxpale._paths.rule import PathRule
from jaxpale._run.keys import bootstrap_key
from jaxpale._run.local_effects import ByDifferences, ByGradient

LOCAL_EFFECTS = {"difference": ByDifferences, "gradient": ByGradient}
ROWS_OF_OVERHEAD = 2_000  # on NumPy, a job takes as long as this many rows more
REPLICATES_A_CALL = 12  # and this many replicates take as long as the estimate itself


class Estimation(NamedTuple):
    rules: tuple[PathRule, ...] = ()
    center: str = "optimal"
    local_effects: type[ByDifferences] = ByDifferences
    replicates: int = 0
    key: Array | None = None

    @property
    def follows_partners(self) -> bool:
        return any(rule.follows_partners for rule in self.rules)

    def plan(self, layout: Layout, **kept: bool) -> Plan:
        orderings = tuple((rule.name, rule.order) for rule in self.rules)
        return Plan(orderings, layout.within_bin, self.center, **kept)

    def draws(self, run: Run) -> bootstrap.Draws | None:
        if self.key is None:
            return None
        key, layout = run.executor.place(self.key), run.data.layout
        batches = self.replicates, self._at_once(layout)
        if run.facts.traced:  # the caller's program should not grow with the replicates
            return bootstrap.Draws(key, None, *batches)
        return run.executor.call(Stage(bootstrap.draws_for, *batches, layout.rows), key)

    def _at_once(self, layout: Layout) -> int:
        """The replicates in a batch."""
        cells = max(_cells(layout, shape) for shape in set(layout.shapes))
        return bootstrap.side_by_side(self.replicates, cells)

    def needs(self, layout: Layout, other_jobs: int = 0) -> Needs:
        """Also refuses a table that a rule cannot serve."""
        for rule in self.rules:
            rule.check(layout)
        cells = sum(_cells(layout, shape) for shape in layout.shapes)
        work = cells + cells * self.replicates // REPLICATES_A_CALL + other_jobs * layout.rows
        work += (len(layout.shapes) + other_jobs) * ROWS_OF_OVERHEAD
        return Needs(work, self.local_effects is ByGradient, self.key)

    def model_rows(self, layout: Layout, shape: Shape) -> int:
        return layout.rows * shape.visits + sum(
            rule.model_rows(layout, shape) for rule in self.rules
        )

    def all_model_rows(self, layout: Layout) -> int:
        return sum(self.model_rows(layout, shape) for shape in layout.shapes)

    def cost(self, layout: Layout, shape: Shape, outputs: int) -> Cost:
        cells = _cells(layout, shape)
        own = 128 * cells + 16 * outputs * (self.model_rows(layout, shape) + cells)
        own += 8 * outputs * self.replicates * shape.bins + 96 * cells * self._at_once(layout)
        return Cost(cells * outputs, own + sum(rule.scratch(layout, shape) for rule in self.rules))


def _cells(layout: Layout, shape: Shape) -> int:
    return max(layout.rows * (shape.visits - 1), shape.bins * shape.paths)


def read_estimation(
    paths: Any, center: Any, local_effects: Any, bootstrap: Any, key: Any
) -> Estimation:
    _checks.check_choice("center", center, ("optimal", "mean"))
    _checks.check_choice("local_effects", local_effects, list(LOCAL_EFFECTS))
    replicates = _checks.check_count("bootstrap", bootstrap, least=0)
    if replicates == 1:
        raise ValueError("bootstrap=1 has no spread. Pass 0, or enough replicates, such as 200.")
    key = bootstrap_key(key) if replicates else None
    return Estimation(read_paths(paths), center, LOCAL_EFFECTS[local_effects], replicates, key)


def read_groups(groups: Any, layout: Layout) -> dict[Hashable, list[int]]:
    """Each group's variables."""
    if groups is not None and not isinstance(groups, Mapping):
        raise TypeError(
            f"groups is a {type(groups).__name__}. Pass a dict such as {{'size': ['a', 'b']}}."
        )
    members = {}
    for name, keys in (groups or {}).items():
        members[name] = list(dict.fromkeys(layout.variables.locate_all(f"groups[{name!r}]", keys)))
        if not members[name]:
            raise ValueError(f"groups[{name!r}] is empty. List the group's columns.")
        if lacking := [
            layout.variables.names[v] for v in members[name] if v not in layout.explained
        ]:
            raise ValueError(
                f"groups[{name!r}] holds {_checks.listing(lacking)}, which features leaves out. "
                "Add them there."
            )
    return members


class PairPlan(NamedTuple):
    rule: EdgeRule
    jobs: dict[PairShapes, np.ndarray]  # the pairs of each shape, as indices of features

    def model_rows(self, rows: int) -> int:
        return rows * sum(passes_of(shapes) * len(jobs) for shapes, jobs in self.jobs.items())


def plan_pairs(layout: Layout, pairs: Any, pair_bins: Any) -> PairPlan:
    rule: EdgeRule = AdaptivePairEdges(min(max(round(layout.rows ** (1 / 3)), 2), 40))
    if pair_bins is not None:
        rule = QuantileEdges(
            _checks.check_count("pair_bins", pair_bins, most=_checks.MAX_PAIR_BINS)
        )
    shapes, jobs = pair_shapes(layout, rule), dict[PairShapes, list[tuple[int, int]]]()
    for pair in _all_pairs(layout) if pairs is None else _listed_pairs(layout, pairs):
        # One orientation for each pair, so that swapping it gives an exact transpose.
        first, second = sorted(pair, key=lambda f: (shapes[f], layout.explained[f]))
        if shapes[first].bins * shapes[second].bins > _checks.MAX_CELLS:
            raise ValueError(
                f"The pair {layout.features[first]!r}, {layout.features[second]!r} has over "
                f"{_checks.MAX_CELLS:,} cells. Merge rare levels, or leave it out of pairs."
            )
        jobs.setdefault((shapes[first], shapes[second]), []).append((first, second))
    return PairPlan(rule, {key: np.array(own, np.int32) for key, own in jobs.items()})


def _all_pairs(layout: Layout) -> list[tuple[int, ...]]:
    features = len(layout.explained)
    if features < 2:
        raise ValueError("There is one feature, so no pair. Pass two or more in features.")
    if (count := features * (features - 1) // 2) > _checks.MAX_UNLISTED_PAIRS:
        raise ValueError(
            f"{features:,} features make {count:,} pairs, over the limit of "
            f"{_checks.MAX_UNLISTED_PAIRS:,}. Choose features, or list the pairs that you want."
        )
    return list(itertools.combinations(range(features), 2))


def _listed_pairs(layout: Layout, pairs: Any) -> list[tuple[int, ...]]:
    listed = []
    for pair in as_list(pairs):
        sides = [layout.variables.locate_all("pairs", [key]) for key in as_list(pair)]
        both = [own for own in itertools.product(*sides) if len(own) == len(set(own)) == 2]
        if not both:
            raise ValueError(
                f"pairs holds {pair!r}. Pass a list of pairs of different features, such as "
                "[('a', 'b')]."
            )
        if not set(itertools.chain(*both)) <= set(layout.explained):
            raise ValueError(f"pairs holds {pair!r}, which is not within features. Add it there.")
        listed += [tuple(sorted(map(layout.explained.index, own))) for own in both]
    if not listed:
        raise ValueError("pairs is empty. List at least one pair, or leave it out for all.")
    return list(dict.fromkeys(listed))
