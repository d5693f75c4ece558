"""The options for the table, checked and with their defaults filled in."""

import datetime
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpale import _checks
from jaxpale._ale.bins import FEW_LEVELS, Shape, guide_count
from jaxpale._ale.edges import AdaptiveEdges, EdgeRule, GivenEdges, QuantileEdges
from jaxpale._checks import check_distinct
from jaxpale._data import display, finding
from jaxpale._data.columns import Column, read_array_column
from jaxpale._data.levels import can_be_ranked, is_nominal
from jaxpale._data.packing import Packing
from jaxpale._data.per_row import read_per_row
from jaxpale._data.prepared import Labels, Layout
from jaxpale._data.sources import Source
from jaxpale._data.variables import Variables
from jaxpale._engine.devices import is_traced, to_host
from jaxpale._engine.ops import Array, namespace

DEFAULT_MOST_PATHS = 256


class TableOptions(NamedTuple):
    """As the user passed them."""

    features: Any = None
    feature_names: Any = None
    categorical: Any = None
    one_hot: Any = None
    encoded: Any = None
    bins: Any = None
    n_paths: int | None = None
    within_bin: str | None = None
    sample_weight: Any = None
    display: Any = None
    missing: str | None = None
    level_rule: str | None = None
    # These are only looked through, for the columns that they name.
    groups: Any = None
    pairs: Any = None
    by: Any = None

    @property
    def naming(self) -> list[Any]:
        keys = [list(option) for option in (self.bins, self.display) if isinstance(option, Mapping)]
        pairs = self.pairs if isinstance(self.pairs, Collection) else None
        return [self.features, self.categorical, self.groups, pairs, self.by, keys]

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "TableOptions":
        """Those of an entry point's arguments that have these names."""
        given = {name: arguments[name] for name in cls._fields if name in arguments}
        # Those that name columns are read twice, which would use up a generator.
        given |= {
            name: list(option) for name, option in given.items() if isinstance(option, Iterator)
        }
        return cls(**given)


class Request(NamedTuple):
    source: Source
    variables: Variables
    explained: tuple[int, ...]
    categorical: frozenset[int]
    default_rule: EdgeRule
    own_bins: dict[int, int | np.ndarray]  # by variable: a count, or edges
    n_paths: int | None
    within_bin: str
    with_spurs: bool
    level_rule: str
    weight: Array | None
    display: dict[int, display.Reader]  # by variable
    rough: frozenset[int] = frozenset()  # numeric variables whose values count as levels
    apart: frozenset[int] = frozenset()  # columns that must not follow another

    def with_followers(self, followers: Mapping[int, Sequence[int]]) -> "Request":
        """Each of these variables takes in those of its list, which renumbers all."""
        variables = finding.with_followers(self.source, self.variables, followers)
        names = {name: variable for variable, name in enumerate(variables.names)}
        new = {old: names[name] for old, name in enumerate(self.variables.names) if name in names}
        return self._replace(
            variables=variables,
            explained=tuple(new[old] for old in self.explained if old in new),
            categorical=frozenset(new[old] for old in self.categorical if old in new),
            own_bins={new[old]: given for old, given in self.own_bins.items()},
            display={new[old]: read for old, read in self.display.items() if old in new},
        )

    def edge_rule(self, variable: int, column: Column | None = None) -> EdgeRule:
        """`column` is the variable's, unless that is traced."""
        if variable in self.rough:
            assert column is not None
            return GivenEdges(_values_as_levels(column))
        if variable not in self.own_bins:
            return self.default_rule
        given, name = self.own_bins[variable], f"bins[{self.variables.names[variable]!r}]"
        if column is not None and column.categorical:
            raise ValueError(
                f"{name} is given, but that feature is categorical: its levels are its edges. "
                "Leave it out of bins."
            )
        if isinstance(given, int):
            return QuantileEdges(given)
        dtype = np.dtype(float) if column is None else column.values.dtype
        edges = _read_edges(name, given, dtype)
        if column is not None and edges and not column.missing.all():
            values = column.sortable[~column.missing]
            low, high = values.min().item(), values.max().item()
            if not any(low <= edge <= high for edge in edges):
                raise ValueError(
                    f"All edges of {name} lie outside the column's values. "
                    "Give edges in the units of X, and not those of display."
                )
        return GivenEdges(edges)

    def layout(
        self,
        labels: tuple[Labels, ...],
        rules: tuple[EdgeRule, ...],
        packing: Packing | None,
        text: tuple[Any, ...] = (),
        columns: Sequence[Column] = (),
    ) -> Layout:
        nominal = tuple(variable for variable, column in enumerate(columns) if is_nominal(column))
        return Layout(
            rows=self.source.shape[0],
            variables=self.variables,
            explained=self.explained,
            shapes=tuple(map(self._shape, self.explained, labels, rules)),
            labels=labels,
            edge_rules=rules,
            within_bin=self.within_bin,
            with_spurs=self.with_spurs,
            level_rule=self.level_rule,
            categorical=tuple(v for v, column in enumerate(columns) if column.categorical),
            nominal=nominal,
            unordered=tuple(
                variable for variable in nominal if not can_be_ranked(columns[variable])
            ),
            library=self.source.library,
            key_orders=self.source.key_orders,
            packing=packing,
            text=text,
        )

    def _shape(self, variable: int, labels: Labels, rule: EdgeRule) -> Shape:
        """L = n / K for a numeric feature and 2n / levels for a categorical one."""
        rows = self.source.shape[0]
        count = self.default_rule.bins if isinstance(rule, GivenEdges) else rule.bins
        count = default_bins(rows) if labels else count  # which `bins` is not meant for
        is_rough = variable in self.rough
        paths = 2 * rows // len(labels) if labels else rows // (rule.bins if is_rough else count)
        paths = self.n_paths or min(max(paths, 1), DEFAULT_MOST_PATHS)
        bins = rule.bins if labels is None else max(len(labels) - 1, 1)
        if bins * paths > _checks.MAX_SLABS:
            raise ValueError(
                f"{bins:,} bins times {paths:,} paths is over the limit of "
                f"{_checks.MAX_SLABS:,} slabs. Lower bins or n_paths."
            )
        # Two levels make one bin, as two numbers do.
        visits = 2 if labels is None or bins == 1 else 3
        has_many = is_rough or (len(labels or ()) > FEW_LEVELS and self.level_rule != "paper")
        has_spur = self.with_spurs and labels is None
        if visits == 3 or is_rough:
            guides = guide_count(rows, bins, 64 if has_many else 16, 2 * rows)
        else:
            guides = guide_count(rows, count, 16, 0)
        return Shape(bins + has_spur, paths, visits, count, int(guides), has_many, has_many)


def default_bins(rows: int) -> int:
    return min(max(round(rows**0.5), 2), 100)


def _values_as_levels(column: Column) -> tuple[Any, ...]:
    """The edges between the least and the greatest: every value, if there are at most 1,000.

    Otherwise the rows are cut by rank into equal parts, and a random member stands for each.
    Evenly spaced ones could all fall on one phase of a cycle.
    """
    values = np.sort(column.sortable[~column.missing])
    if len(distinct := np.unique(values)) > _checks.MAX_LEVELS:
        parts = _checks.MAX_LEVELS - 2
        # NumPy never changes the stream of RandomState.
        place = (np.arange(parts) + np.random.RandomState(0).random(parts)) / parts
        distinct = np.unique(np.r_[values[[0, -1]], values[(place * len(values)).astype(int)]])
    return tuple(distinct[1:-1].tolist())


def read_request(
    source: Source, options: TableOptions, variables: Variables | None = None
) -> Request:
    shown = display.open_display(options.display, source)
    weight = None if options.sample_weight is None else read_weights(options.sample_weight, source)
    apart = frozenset[int]()
    if variables is None:
        variables, apart = _read_variables(source, options, shown, weight)
    readers = display.match(shown, source, variables)
    # Labels in a display make levels of the feature that they order.
    labelled = [
        variable
        for variable in variables.derived
        if variable in readers and readers[variable](False).labels
    ]
    within_bin = "linear" if options.within_bin is None else options.within_bin
    _checks.check_choice("within_bin", within_bin, ("linear", "step", "midpoint"))
    missing = "level" if options.missing is None else options.missing
    _checks.check_choice("missing", missing, ("level", "ignore"))
    level_rule = "guided" if options.level_rule is None else options.level_rule
    _checks.check_choice("level_rule", level_rule, ("guided", "paper"))
    n_paths, bins = options.n_paths, options.bins
    if n_paths is not None:
        n_paths = _checks.check_count("n_paths", n_paths, most=_checks.MAX_PATHS)
    rule: EdgeRule = AdaptiveEdges(default_bins(source.shape[0]))
    if bins is not None and not isinstance(bins, Mapping):
        if np.ndim(bins) > 0:
            raise TypeError(
                "bins must be an integer or a dict. Give edges for a feature by its name, as in "
                "bins={'age': [18, 40, 65]}."
            )
        rule = QuantileEdges(_checks.check_count("bins", bins, most=_checks.MAX_BINS))
    categorical = () if options.categorical is None else options.categorical
    return Request(
        source=source,
        variables=variables,
        explained=variables.explained(options.features),
        categorical=frozenset([*variables.locate_all("categorical", categorical), *labelled]),
        default_rule=rule,
        own_bins=_read_own_bins(bins, variables) if isinstance(bins, Mapping) else {},
        n_paths=n_paths,
        within_bin=within_bin,
        with_spurs=missing == "level",
        level_rule=level_rule,
        weight=weight,
        display=readers,
        apart=apart,
    )


def _read_variables(
    source: Source, options: TableOptions, shown: display.Opened, weight: Array | None
) -> tuple[Variables, frozenset[int]]:
    """Also gives the columns that are kept apart."""
    given = options.feature_names
    given = display.names_by_position(shown, source) if given is None else given
    names = finding.column_names(source, given)
    apart = finding.named_columns(options.naming, names)
    is_weighted = weight is not None and not is_traced(weight)
    counted = np.flatnonzero(weight) if is_weighted else np.arange(source.shape[0])  # type: ignore[arg-type]
    variables = finding.find_variables(
        source, names, options.one_hot, options.encoded, apart, counted
    )
    if variables.encodings and not is_traced(source.native):
        readers = display.match(shown, source, variables)
        variables = finding.with_orders(source, variables, options.encoded or (), readers, counted)
    return variables, frozenset(range(len(names))) if options.encoded == {} else apart


def _read_own_bins(bins: Mapping[Any, Any], variables: Variables) -> dict[int, int | np.ndarray]:
    by_variable: list[tuple[int, int | np.ndarray]] = []
    for key, given in bins.items():
        if np.ndim(given) == 0:
            given = _checks.check_count(f"bins[{key!r}]", given, most=_checks.MAX_BINS)
        elif (given := to_host(given)).ndim > 1 or not 0 < len(given) < _checks.MAX_BINS:
            raise ValueError(
                f"bins[{key!r}] has shape {given.shape}. Pass a count, or a flat list of 1 to "
                f"{_checks.MAX_BINS - 1:,} edges."
            )
        by_variable += [(variable, given) for variable in variables.locate_all("bins", [key])]
    check_distinct("bins", [variables.names[variable] for variable, _ in by_variable])
    return dict(by_variable)


def _read_edges(name: str, given: np.ndarray, dtype: np.dtype) -> tuple[Any, ...]:
    """Edges as plain numbers that compare with a column's sortable values."""
    given = given.astype(object) if given.dtype.kind == "U" else given
    edges = read_array_column(name, given, categorical=False)
    values, timed = edges.values, dtype.kind in "mM"
    if edges.absent.any() or (values.dtype.kind == "f" and np.isinf(values).any()):
        raise ValueError(
            f"{name} has an edge that is not finite. Leave it out: the column's minimum and "
            "maximum are always edges."
        )
    kinds = dtype.kind if timed else "iuf"
    if edges.categorical or edges.fault or values.dtype.kind not in kinds:
        example = {"M": datetime.date(2024, 1, 31), "m": datetime.timedelta(1)}.get(dtype.kind, 2.5)
        raise TypeError(
            f"{name} has edges of another type than its column. Pass such as {example!r}."
        )
    return tuple(np.unique(values.astype(dtype).view(np.int64) if timed else values).tolist())


def read_weights(sample_weight: Any, source: Source) -> Array:
    """A traced array, or else a checked copy as a NumPy array of floats."""
    rows = source.shape[0]
    weight = read_per_row("sample_weight", sample_weight, rows, source)
    if weight.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {weight.shape}, but X has {rows:,} rows. Pass one weight "
            "for each row."
        )
    if is_traced(weight):
        return weight.astype(jnp.result_type(float))
    try:
        weight = weight.astype(np.float32 if weight.dtype == np.float32 else float)
    except (TypeError, ValueError):
        raise TypeError(f"sample_weight has dtype {weight.dtype}. Pass numbers.") from None
    for bad, kind in ((~np.isfinite(weight), "missing or infinite"), (weight < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"sample_weight is {kind} in {np.count_nonzero(bad):,} rows, first in row "
                f"{bad.argmax()}. Pass finite weights of 0 or more."
            )
    if np.count_nonzero(weight) < 2:
        raise ValueError("sample_weight is positive in fewer than two rows. Give more rows weight.")
    return weight


def in_units(weight: Array, eps: float) -> tuple[Array, Array]:
    """Weights in units of the smallest, and that unit. `eps` is the precision they came in.

    Weights such as 0.1 and 0.3 become whole numbers, whose sums are exact.
    """
    xp = namespace(weight)
    unit = xp.maximum(xp.where(weight > 0, weight, xp.inf).min(), weight.max() / 2**20)
    scaled = weight / unit
    whole = xp.round(scaled)
    return xp.where(abs(scaled - whole) <= 4 * eps * scaled, whole, scaled), unit
