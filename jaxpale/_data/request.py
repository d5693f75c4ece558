"""The data options, checked and with their defaults filled in."""

from typing import Any, NamedTuple

from jaxpale import _checks
from jaxpale._ale.bins import Shape
from jaxpale._data.names import as_list
from jaxpale._data.prepared import Layout
from jaxpale._data.sources import Source
from jaxpale._data.variables import Variables, find_variables
from jaxpale._data.weights import read_weights

DEFAULT_MOST_PATHS = 256
SHARED_LEVELS = 48  # features of up to this many levels are padded to one shape


class DataOptions(NamedTuple):
    features: Any = None
    feature_names: Any = None
    categorical: Any = None
    one_hot: Any = None
    bins: int | None = None
    n_paths: int | None = None
    within_bin: str | None = None
    sample_weight: Any = None


class Request(NamedTuple):
    source: Source
    variables: Variables
    explained: tuple[int, ...]
    categorical: frozenset[int]
    bins: int
    n_paths: int | None
    within_bin: str
    weight: Any

    def paths(self, levels: int | None) -> int:
        rows = self.source.shape[0]
        default = rows // self.bins if levels is None else 2 * rows // levels
        return self.n_paths or min(max(default, 1), DEFAULT_MOST_PATHS)

    def layout(self, labels: tuple[Any, ...], text: tuple[Any, ...] = ()) -> Layout:
        levels = [None if found is None else len(found) for found in labels]
        return Layout(
            rows=self.source.shape[0],
            variables=self.variables,
            explained=self.explained,
            shapes=self._shapes(levels),
            paths=tuple(map(self.paths, levels)),
            labels=labels,
            bins=self.bins,
            within_bin=self.within_bin,
            library=self.source.library,
            text=text,
        )

    def _shapes(self, levels: list[int | None]) -> tuple[Shape, ...]:
        """Pad features of a kind to one shape. Two levels make one bin, as two numbers do."""

        def kind(count: int | None) -> int:
            return 0 if count is None or count <= 2 else max(count, SHARED_LEVELS)

        shapes: dict[int, Shape] = {}
        for count in levels:
            bins = self.bins if count is None else max(count - 1, 1)
            known = shapes.get(kind(count), Shape(1, 1, 3 if kind(count) else 2))
            paths = max(known.paths, self.paths(count))
            shapes[kind(count)] = shape = Shape(max(known.bins, bins), paths, known.visits)
            if shape.bins * shape.paths > _checks.MAX_SLABS:
                raise ValueError(
                    f"{shape.bins:,} bins times {shape.paths:,} paths is over the limit of "
                    f"{_checks.MAX_SLABS:,} slabs. Lower bins or n_paths."
                )
        return tuple(shapes[kind(count)] for count in levels)


def read_request(source: Source, options: DataOptions) -> Request:
    rows = source.shape[0]
    variables = find_variables(source, options.feature_names, options.one_hot)
    keys = [] if options.categorical is None else as_list(options.categorical)
    within_bin = "linear" if options.within_bin is None else options.within_bin
    _checks.check_choice("within_bin", within_bin, ("linear", "step", "midpoint"))
    bins = min(max(round(rows**0.5), 2), 100) if options.bins is None else options.bins
    n_paths, weight = options.n_paths, options.sample_weight
    if n_paths is not None:
        n_paths = _checks.check_count("n_paths", n_paths, most=_checks.MAX_PATHS)
    return Request(
        source=source,
        variables=variables,
        explained=variables.explained(options.features),
        categorical=frozenset(variables.locate("categorical", key) for key in keys),
        bins=_checks.check_count("bins", bins, most=_checks.MAX_BINS),
        n_paths=n_paths,
        within_bin=within_bin,
        weight=None if weight is None else read_weights(weight, source),
    )
